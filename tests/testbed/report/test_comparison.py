"""What `bia compare` draws, and what it says besides the curves."""

from dataclasses import replace

import pytest
from click.testing import CliRunner
from pytest import approx

import scheme
import testbed
from testbed.cli import bia
from testbed.commands.compare import compare
from testbed.errors import InputError
from testbed.measurement import channel_distance
from testbed.report.comparison import Comparison
from testbed.storage.records import Failure
from tests import benches
from tests.pages import rows_of
from tests.testbed.measurement.test_findings_on_totals import measured_again, rayleigh, totals_of
from tests.testbed.report.test_several_schemes import assert_fits, legend_of

CHANNELS = rayleigh(5, 4, 4, 4)


def run_of(folder, channels, bench="sim-pluto", notes=()):
    totals = totals_of(channels, bench)
    return benches.run_of(totals, folder, notes=notes)


@pytest.mark.parametrize(
    ("channels", "said"),
    [
        (measured_again(CHANNELS), "b shares its channels with a at 5 of its 5 placements."),
        (3 * CHANNELS[[0, 2, 4]], "b shares its channels with a at 3 of its 3 placements."),
        (rayleigh(5, 4, 4, 4, seed=7), "b shares no channels with a,"),
    ],
    ids=["measured again", "stronger, with failed placements", "other draws"],
)
def test_a_comparison_says_whether_the_runs_share_their_channels(tmp_path, channels, said):
    two_modes = run_of(tmp_path, CHANNELS[:, :, :, :2])
    runs = {"a": two_modes, "b": run_of(tmp_path, channels, "sim-four-antennas")}
    assert said in Comparison(tmp_path, runs, ()).describe()


def test_terminal_and_page_give_each_runs_warnings_and_the_shared_channels(tmp_path):
    runs = [run_of(tmp_path / n, CHANNELS[:, :, :, :2], notes=(f"{n} was cut.",)) for n in "ab"]
    done = compare(runs, tmp_path / "out")
    for text in (done.describe(), (done.folder / "compare.html").read_text()):
        assert all(words in text for words in ("a was cut.", "b was cut.", "b shares its channels"))


TWO_MODES = rayleigh(6, 4, 4, 2)


def comparison_of(folder, **totals):
    runs = {label: benches.run_of(each, folder) for label, each in totals.items()}
    return Comparison(folder, runs, ("bia", "ofdma"))


def test_a_shared_baseline_is_drawn_once_and_the_schemes_are_paired(tmp_path):
    channels = rayleigh(10, 4, 4, 2)
    worse = totals_of(channels, floors_db=(25, float("inf")))
    done = comparison_of(tmp_path, _a=totals_of(channels), b=worse)
    assert legend_of(done.figure(plain=True)) == ["Alignment, _a", "Alignment, b", "OFDMA"]
    (pair,) = done.pairs()
    a, b = (run.summary["curves"]["bia"] for run in done.runs.values())
    assert pair["ratio"] == approx(b["sum_rate"][1] / a["sum_rate"][1])
    assert pair["ratio_low"] < pair["ratio"] < pair["ratio_high"] < 1
    assert (pair["placements"], pair["verdict"]) == (10, "worse")


@pytest.mark.parametrize(
    "other",
    [
        {"channels": TWO_MODES[::-1]},
        {"channels": TWO_MODES[:5]},
        {"channels": TWO_MODES, "floors_db": (40, 40)},
        {"channels": TWO_MODES, "overrides": {"simulator.evm_db": 41}},
        {"channels": TWO_MODES, "overrides": {"experiment.modulation": "16qam"}},
        {"channels": TWO_MODES, "overrides": {"transmitters.2.gain_db": -11}},
    ],
    ids=["order", "placements", "rates", "hardware", "modulation", "transmit gain"],
)
def test_baselines_that_differ_are_both_drawn_in_their_runs_colours(tmp_path, other):
    figure = comparison_of(tmp_path, a=totals_of(TWO_MODES), b=totals_of(**other)).figure()
    assert legend_of(figure)[:4] == ["Alignment", "OFDMA", "a", "b"]
    colours = [line.get_color() for line in figure.curves]
    assert colours[:2] == colours[2:] and colours[0] != colours[1]


@pytest.mark.parametrize(
    ("channels", "overrides", "said"),
    [
        (rayleigh(6, 4, 4, 2, seed=7), {}, "their channels differ"),
        (TWO_MODES[::-1], {}, "do not match placement by placement"),
        (TWO_MODES * 10**0.15, {}, "their closest SNRs are 3.0 dB apart"),
        (TWO_MODES * 10**0.015, {"simulator.snr_db": 40.3}, "their closest SNRs are 0.3 dB apart"),
        (TWO_MODES[:, :2, :2], {"scheme.users": 2}, "their networks differ"),
    ],
)
def test_runs_that_cannot_be_paired_say_why(tmp_path, channels, overrides, said):
    other = totals_of(channels, overrides=overrides)
    done = comparison_of(tmp_path, a=totals_of(TWO_MODES), b=other)
    assert not done.pairs() and said in done.describe()


def test_runs_are_paired_at_equal_snr_and_not_at_equal_power(tmp_path):
    stronger = totals_of(TWO_MODES * 10**0.5, overrides={"experiment.power_db": [-40, -20, -10]})
    for placement in stronger.placements.values():
        placement.rate[:, 1] = 1
    done = comparison_of(tmp_path, a=totals_of(TWO_MODES), b=stronger)
    (pair,) = done.pairs()
    assert pair["ratio"] == approx(4 / done.runs["a"].summary["curves"]["bia"]["sum_rate"][1])


@pytest.mark.parametrize("rows", [range(6), [0, 2, 3, 4, 5]], ids=["same seed", "its channel file"])
def test_a_failed_placement_does_not_shift_the_pairs(tmp_path, rows):
    cut = totals_of(TWO_MODES)
    del cut.placements[1]
    cut.add(Failure(time_s=0.0, placement=1, reason="no lock"))
    (pair,) = comparison_of(tmp_path, a=totals_of(TWO_MODES[rows]), b=cut).pairs()
    assert (pair["placements"], pair["ratio"]) == (5, approx(1))


@pytest.fixture(scope="module")
def theory_and_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("theory")
    overrides = {
        "scheme.users": 2,
        "experiment.power_db": [-50, -30],
        "experiment.window_db": [10, 30],
        "experiment.frames_per_point": 1,
        "experiment.baselines": ["ofdma"],
    }
    options = {"curves": {"=Mine": (scheme.paired(2), "mmse")}, "report": False}
    many, few = (overrides | {"experiment.placements": count} for count in (150, 5))
    return [
        testbed.calculate("sim-ideal", folder / "theory", overrides=many, **options),
        testbed.run("sim-ideal", folder / "dry", overrides=few, processes=False, **options),
    ]


def test_a_calculation_is_lines_under_the_points_of_its_dry_run(theory_and_run, tmp_path):
    figure = compare(theory_and_run, tmp_path, plain=True).figure()
    assert legend_of(figure) == ["paired", "=Mine", "OFDMA", "Calculated", "Simulated"]
    lines = figure.curves
    for name, line, points in zip(("bia", "=Mine", "ofdma"), lines[::2], lines[1::2], strict=True):
        assert (line.get_marker(), points.get_linestyle()) == ("none", "None")
        assert line.get_color() == points.get_color()
        for drawn, run in zip((line, points), theory_and_run, strict=True):
            assert drawn.get_ydata() == approx(run.summary["curves"][name]["sum_rate"])
    assert_fits(figure)


def test_a_run_that_falls_short_of_its_calculation_is_said_not_to_agree(theory_and_run, tmp_path):
    theory, dry = theory_and_run
    worse = replace(dry, results=dry.results.assign(rate=0.9 * dry.results["rate"]))
    for runs in ({"theory": theory, "dry": worse}, {"dry": worse, "theory": theory}):
        assert "dry does not agree with" in Comparison(tmp_path, runs, ()).describe()


@pytest.mark.parametrize("draws", [1, 3, 24])
def test_work_and_output_grow_in_proportion_to_the_runs(tmp_path, monkeypatch, draws):
    runs = [run_of(tmp_path, rayleigh(5, 4, 4, 2, seed=seed)) for seed in range(draws)]
    calls, distances = [], channel_distance.channel_distances
    monkeypatch.setattr(
        channel_distance, "channel_distances", lambda *both: calls.append(1) or distances(*both)
    )
    done = Comparison(tmp_path, {f"run {n}": runs[n % draws] for n in range(24)}, ("bia", "ofdma"))
    assert len(done.describe().split("\n\n")[-1].splitlines()) == 2 * 23
    assert [(row["run"], row["over_run"]) for row in done.pairs()] == [
        (f"run {n}", f"run {n % draws}") for n in range(draws, 24)
    ]
    assert len(done.figure().curves) == 24 + draws
    assert len(calls) < 24 * 15


def test_the_command_overlays_the_figures_asked_for_and_pairs_the_curves(theory_and_run, tmp_path):
    options = ["--figure", "gain", "--figure", "user-rate-cdf", "--curve", "=mINE", "--plain"]
    folders = [str(run.folder) for run in theory_and_run]
    done = CliRunner().invoke(bia, ["compare", *folders, *options, "--out", str(tmp_path)])
    assert "=Mine in dry over =Mine in theory" in done.output
    drawn = {path.stem for path in tmp_path.glob("*.pdf")}
    assert drawn == {"compare-gain", "compare-user-rate-cdf"}
    rows = rows_of(tmp_path, "pairs.csv")
    assert [(row["curve"], row["placements"]) for row in rows] == [("bia", "5"), ("'=Mine", "5")]
    assert [float(row["ratio"]) for row in rows] == approx([1, 1], abs=0.03)
    for row in rows:
        assert float(row["ratio"]) == approx(float(row["sum_rate"]) / float(row["over_sum_rate"]))
    text = (tmp_path / "compare.html").read_text(encoding="utf-8")
    assert "Paired ratios" in text and "dry agrees with the calculation theory" in text


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"figures": ["loops"]}, "no curves on common axes"),
        ({"figures": ["cdf"]}, "unknown figure 'cdf'"),
        ({"figures": ["gain"], "curves": ["ofdma"]}, "nothing to show in 'gain'"),
    ],
)
def test_a_figure_that_cannot_be_overlaid_is_refused(theory_and_run, tmp_path, options, said):
    with pytest.raises(InputError, match=said):
        compare(theory_and_run, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_each_schemes_control_is_drawn_beside_the_baseline_that_they_share(tmp_path):
    overrides = {"experiment.baselines": ["ofdma", "static"], "experiment.placements": 5}
    runs = [
        testbed.calculate(
            "sim-ideal",
            tmp_path / n,
            overrides=overrides | {"scheme.construction": n},
            report=False,
        )
        for n in ("paired", "hadamard")
    ]
    figure = compare(runs, tmp_path / "out", plain=True).figure()
    assert legend_of(figure)[2:] == ["OFDMA", "Antennas still, paired", "Antennas still, hadamard"]
    assert len({(line.get_color(), line.get_marker()) for line in figure.curves}) == 5

"""The report of one real run, and of synthetic totals for the extreme cases."""

import re
import subprocess
import sys

import matplotlib
import msgspec
import numpy as np
import pytest
from pytest import approx

from testbed.commands.run import run
from testbed.config.run_plan import RunPlan, load_plan
from testbed.config.scheme_file import scheme_json
from testbed.errors import RunError
from testbed.measurement.summarising import Ending
from testbed.measurement.summary import StoredFinding
from testbed.measurement.totals import Placement, Totals
from testbed.report import wording
from testbed.report.figures.signals import MAX_POINTS, worst_of_each_span
from testbed.report.run import write_outputs
from testbed.report.writing import page as render
from testbed.storage import run_folder
from testbed.storage.records import Event, Loops, Part, Radios
from tests.benches import run_of
from tests.disks import fill_disk
from tests.pages import Page, rows_of
from tests.testbed.report.test_scheme_view import BROADCAST

NAME = '=HYPERLINK("x")<script>alert(1)</script>$\\nope{$ 实验'
FIGURES = {
    "sum-rate",
    "gain",
    "user-rates",
    "user-rate-cdf",
    "local-slope",
    "bit-error-rate",
    "scheme",
    "constellations",
    "mode-difference",
    "loops",
}


def made_up(overrides, placements, dof=1.25):
    """A plan, and totals whose sum rates are straight lines of slope `dof`, with no bit errors."""
    plan = load_plan("sim-ideal", {"experiment.placements": max(placements, 1), **overrides})
    totals, rng = Totals(plan, [Part(1, "2025-01-01T00:00:00+00:00")]), np.random.default_rng(0)
    snr = 10 ** (6 + np.array(plan.bench.experiment.power_db)[:, None] / 10)
    for number in range(placements):
        totals.placements[number] = sums = Placement.empty(plan)
        sums.frames[:] = sums.noise[:] = sums.bits[:] = sums.sent = 1
        sums.signal[:], sums.rate[:] = snr, dof * np.log2(snr) / plan.users
        sums.channel[:] = 700 * (rng.normal(size=(*sums.channel.shape[:3], 1, 2)) @ [1, 1j])
    return plan, totals


def reported(folder, plan, totals, error=""):
    write_outputs(folder, totals, Ending(error), report=True)
    return Page(folder)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    overrides = {
        "name": NAME,
        "scheme.users": 3,
        "experiment.placements": 5,
        "experiment.baselines": ["tdma", "static"],
        "experiment.frames_per_point": 1,
        "experiment.power_db": [-60, -20, -10, 0],
    }
    # A notebook's own settings must neither break the report nor be changed by it.
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        result = run(
            "sim-ideal", tmp_path_factory.mktemp("r"), overrides=overrides, processes=False
        )
        assert matplotlib.rcParams["font.size"] == 31
    return result


def test_the_page_opens_with_the_evidence_and_the_answer(done):
    opening, summary = Page(done.folder).text.partition("Sum rate")[0], done.typed_summary
    assert opening.startswith("simulated")
    main, baseline = summary.main, summary.curves[summary.gain.over]
    assert (summary.gain.over, baseline.omitted) == ("ofdma", True)
    assert summary.gain.ratio == approx(main.sum_rate[-1] / baseline.sum_rate[-1])
    for shown in (
        wording.verdict(summary),
        *wording.estimate(main.dof, main.dof_ci),
        *wording.ratio(summary.gain.ratio, summary.gain.ci),
        *wording.ratio(summary.net_gain.ratio, summary.net_gain.ci),
        f"{baseline.label} {baseline.dof:.2f}",
        "6/5 = 1.20",
    ):
        assert shown in opening


def test_the_still_antennas_have_both_their_names_in_page_terminal_and_csv(done):
    assert "Antennas still (static)" in Page(done.folder).text
    assert "static  Antennas still" in str(done)
    assert ("static", "Antennas still") in {(r["curve"], r["label"]) for r in rows_of(done.folder)}


def test_the_page_loads_nothing_from_outside_itself(done):
    page = Page(done.folder)
    assert len(page.images) == len(FIGURES)
    assert all(link.startswith("data:") for link in page.links)


def test_every_figure_is_a_pdf_fit_for_a_paper_and_says_that_it_is_simulated(done):
    page = Page(done.folder)
    assert page.figures == FIGURES
    assert all(re.search("Simulated: 3 users, (1 of )?5 placements", each) for each in page.images)
    for path in done.folder.glob("figures/*"):
        assert path.read_bytes().startswith(b"%PDF") and b"/Type3" not in path.read_bytes()


def test_a_caption_mentions_error_bars_only_if_the_figure_has_them(done):
    single = run_of(made_up({"experiment.power_db": [-10, 0]}, 1)[1])
    for each, barred in ((done, True), (single, False)):
        figure = each.figure()
        assert bool(figure.bars) == ("95%" in " ".join(figure.caption)) == barred


def test_a_name_with_markup_stays_text(done):
    page = Page(done.folder)
    assert NAME in page.text
    assert "script" not in page.tags


def test_the_csv_holds_the_summarys_curves_and_no_formula(done):
    rows = rows_of(done.folder)
    assert {row["bench"] for row in rows} == {"'" + NAME}
    for name, curve in done.summary["curves"].items():
        own = [row for row in rows if row["curve"] == name]
        for key in ("power_db", "snr_db", "sum_rate", "net_sum_rate", "ideal_sum_rate", "ber"):
            assert [float(row[key]) for row in own] == curve[key]
        assert [row["fitted"] for row in own] == ["false", "true", "true", "true"]


def test_a_run_with_no_placement_shows_its_error_and_no_dof(tmp_path):
    page = reported(tmp_path, *made_up({}, 0), error="receiver 2: <b>no lock</b>")
    assert "The run was cut short: receiver 2: <b>no lock</b>" in page.text
    assert not any(word in page.text for word in ("DoF", "degrees of freedom", "4/3"))
    assert page.figures == {"scheme"}
    assert len((tmp_path / "curves.csv").read_text().splitlines()) == 1


@pytest.mark.parametrize("in_error", [False, True])
def test_a_finding_is_left_out_of_the_cautions_by_its_flag_and_not_by_its_text(in_error):
    summary = run_of(made_up({}, 0)[1], error="receiver 2 clips.").typed_summary
    summary.findings = [
        StoredFinding("clipping", "", "receiver 2 clips.", [], "", "", "", in_error)
    ]
    assert ("receiver 2 clips." in render("cautions.html", summary=summary)) != in_error
    assert "receiver 2 clips." in render("cautions.html", summary=summary, label="compared run")


def test_one_power_without_baselines_errors_or_loops_says_what_is_missing(tmp_path):
    overrides = {"scheme.users": 2, "experiment.power_db": [0], "experiment.baselines": []}
    page = reported(tmp_path, *made_up(overrides, 1))
    assert FIGURES - page.figures == {"local-slope", "bit-error-rate", "constellations", "loops"}
    assert "degrees of freedom" not in page.text
    for reason in ("no slope", "(calculated)", "No bit was wrong", "no constellation"):
        assert reason in page.text


def test_a_long_run_of_sixteen_users_cut_short_stays_small_and_says_so(tmp_path):
    plan, totals = made_up({"scheme.users": 16, "experiment.placements": 9}, 2)
    rng = np.random.default_rng(0)
    for n in range(2400):
        totals.add(Loops(n / 4, 25, *rng.random((3, 16)).tolist()))
    totals.add(Event(300.0, "overflow", "receiver 3"))
    totals.snapshots = {(user, 6): rng.normal(size=(2, 400, 2)) @ [1, 1j] for user in range(16)}
    page = reported(tmp_path, plan, totals, error="interrupted.")
    assert page.figures == FIGURES - {"bit-error-rate"}
    assert all("2 placements, cut short" in image for image in page.images)
    for words in ("Alignment 1.25", "too few placements", "Only 2 of 9", "overflow: 1"):
        assert words in page.text
    assert (tmp_path / "report.html").stat().st_size < 2e6


def test_a_large_scheme_of_four_modes_on_real_radios_is_labelled_over_the_air(tmp_path):
    overrides = {"scheme.construction": "grouped", "scheme.modes": 4, "scheme.users": 4}
    plan, totals = made_up(overrides | {"experiment.power_db": [0]}, 1)
    totals.add(Radios({"receiver 1": "104473"}, {}))
    lab = RunPlan(msgspec.structs.replace(plan.bench, backend="lab"), plan.tested)
    totals.plan = lab
    page = reported(tmp_path, lab, totals)
    assert page.text.startswith("over the air") and "most alike modes" in page.text
    assert all("Over the air" in image for image in page.images)
    assert any("Mode 4" in image for image in page.images)


def test_a_scheme_that_does_not_decode_says_why_it_misses_its_certificate(tmp_path):
    overrides = {"scheme.construction": "published", "experiment.power_db": [-10, 0]}
    text = reported(tmp_path, *made_up(overrides, 1)).text
    assert "10/9 = 1.11 but the scheme does not decode" in text
    assert "cannot be separated add no slope" in text


def test_the_local_slope_of_a_straight_line_is_its_dof(tmp_path):
    _plan, totals = made_up({"experiment.power_db": [-30, -27, -10, 0]}, 1, dof=1.5)
    result = write_outputs(tmp_path, totals, Ending(), report=False)
    line = result.figure("local-slope").axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[31.5, 1.5], [41.5, 1.5], [55, 1.5]])
    assert not (tmp_path / "report.html").exists()


def test_a_crossover_at_the_lowest_snr_is_not_reported_as_a_crossing():
    found = {"equal_peak_power": 10.0, "equal_average_power": None, "tdma_best_mode": 17.26}
    summary = run_of(made_up({"experiment.power_db": [-50, -30]}, 1)[1]).typed_summary
    summary.main.snr_db = [10.0, 30.0]
    summary.crossover_db, summary.overtakes_db = found, {"tdma": found["equal_peak_power"]}
    peak, average, best = wording.crossovers(summary).values()
    assert peak.startswith("ahead already at 10 dB")
    assert average.startswith("not ") and best == "above 17.3 dB"


def test_a_factor_common_to_all_links_shows_as_no_separation(tmp_path):
    _plan, totals = made_up({"scheme.users": 2, "experiment.power_db": [0]}, 1)
    channel = totals.placements[0].channel
    channel[0, :, 1] = 1j * channel[0, :, 0]
    channel[1] = 700 * np.array([[1, 1], [1, -1]])[..., None]
    result = write_outputs(tmp_path, totals, Ending(), report=False)
    assert result.summary["mode_separation"] == [[None, approx(0, abs=1e-3)], [approx(2), None]]
    cells = result.figure("mode-difference").axes[0].texts
    assert [cell.get_text() for cell in cells] == ["0.00", "2.00"]


def test_a_broadcast_runs_figures_have_an_entry_for_each_transmit_antenna(tmp_path):
    (tmp_path / "scheme.json").write_text(scheme_json(BROADCAST))
    overrides = {"scheme.file": tmp_path / "scheme.json", "experiment.power_db": [0]}
    _, totals = made_up(overrides | {"simulator.room.reflection": 0.3}, 1)
    result = write_outputs(tmp_path, totals, Ending(), report=True)
    assert "show the receiver (rx) that wants it" in Page(tmp_path).text
    assert result.figure("mode-difference").axes[0].collections[0].get_array().shape == (3, 2)
    marks = {
        line.get_label(): line.get_xydata() for line in result.figure("floor-plan").axes[0].lines
    }
    assert len(marks["Transmit antennas"]) == 2


def test_thinning_the_loops_keeps_a_short_excursion():
    values = np.zeros((2401, 1))
    values[1234] = 50
    time_s, shown = worst_of_each_span(np.arange(2401) / 4, values)
    assert len(time_s) == len(shown) <= MAX_POINTS and shown.max() == 50


@pytest.mark.parametrize("name", ["curves.csv", "scheme.pdf", "report.html"])
def test_a_full_disk_is_a_run_error_and_leaves_the_summary(tmp_path, monkeypatch, name):
    fill_disk(monkeypatch, name)
    with pytest.raises(RunError, match=f"{name}: No space"):
        reported(tmp_path, *made_up({}, 0))
    assert (tmp_path / run_folder.SUMMARY).exists()


def test_the_report_does_not_load_pyplot():
    code = "import sys, testbed.report.comparison; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_still_antennas_ideal_rate_counts_what_their_measured_rate_does(done):
    static = done.summary["curves"]["static"]
    assert static["ideal_sum_rate"][1:] == approx(static["sum_rate"][1:], rel=0.05)


def test_the_figure_of_the_modes_plots_the_separation_that_its_caption_describes(tmp_path):
    """A common factor between the modes gives a `mode_difference` of 1 here, but no separation."""
    plan, totals = made_up({"scheme.users": 2, "experiment.power_db": [0]}, 1)
    channel = totals.placements[0].channel
    channel[:, :, 1] = 1j * channel[:, :, 0]
    cells = run_of(totals).figure("mode-difference").axes[0].collections[0]
    assert cells.get_array().max() == approx(0, abs=1e-3)
    assert (
        "It is 0 if the modes differ only by a common factor"
        in reported(tmp_path, plan, totals).text
    )

"""Calculated sweeps of several schemes against the number of users."""

import csv
import shutil
from collections import defaultdict
from dataclasses import replace

import pytest
from click.testing import CliRunner

import testbed
from scheme import paired, spread
from testbed.cli import bia
from testbed.commands.sweep import plan_points, sweep, workers
from testbed.commands.sweep.grid import grid_points
from testbed.config.request import Request
from testbed.errors import InputError
from testbed.report import wording

VARY = {"scheme.users": [2, 3, 4]}
SMALL = {
    "experiment.placements": 12,
    "experiment.power_db": [-20, 0],
    "experiment.baselines": ["tdma", "ofdma"],
    "curves": [
        {"name": "even", "construction": "grouped", "equaliser": "mmse"},
        {"name": "long", "construction": "hadamard", "label": "Hadamard"},
    ],
}
GIVEN = {
    "overrides": SMALL,
    "scheme": lambda users: paired(users),
    "curves": {"spread": (spread, "sic")},
    "calculate": True,
    "workers": 1,
}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    started, new_worker = [], workers.new_worker
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "cores", lambda: 3)
        patch.setattr(workers, "new_worker", lambda: started.append(1) or new_worker())
        done = sweep("sim-ideal", VARY, tmp_path_factory.mktemp("sweep"), **GIVEN)
    assert len(started) == GIVEN["workers"] and not done.failed
    return done


def checked(bench, vary, overrides=(), curves=None, calculate=True):
    request = Request.of(bench, overrides, curves=curves)
    return plan_points(request, grid_points(vary), calculate)


def test_a_point_is_the_calculation_of_the_same_bench(swept, tmp_path):
    curves = {"spread": (spread(4), "sic")}
    alone = testbed.calculate(
        "sim-ideal", tmp_path, overrides=SMALL, scheme=paired(4), curves=curves, report=False
    )
    assert testbed.load_run(swept.folder / "points/0003").summary == alone.summary
    with (swept.folder / "sweep.csv").open() as file:
        row = list(csv.DictReader(file))[2]
    assert row["evidence"] == "calculated"
    assert len(alone.summary["pairs"]) == 3
    for pair in alone.summary["pairs"]:
        name, curve = pair["curve"], alone.summary["curves"][pair["curve"]]
        for column, (value, interval) in {
            "ratio": (pair["ratio"], pair["ci"]),
            "gain": (curve["gain"]["ratio"], curve["gain"]["ci"]),
            "net_gain": (curve["net_gain"]["ratio"], curve["net_gain"]["ci"]),
            "sum_rate": (curve["sum_rate"][-1], curve["sum_rate_ci"][-1]),
        }.items():
            cells = [float(row[f"{name}_{column}{end}"]) for end in ("", "_low", "_high")]
            assert cells == [value, *interval]


def test_a_curve_is_left_out_where_it_does_not_exist_and_the_table_says_so(swept):
    assert [row["left_out"] for row in swept.rows] == ["spread", "even\nspread", None]
    # grouped has 2K / (K + 2) DoF.
    assert [row["even_certified_dof"] for row in swept.rows] == [1, None, 4 / 3]
    lines = [" ".join(line.split()) for line in swept.describe().splitlines()]
    assert "2 3 even left out" in lines
    assert any(line.startswith("Point 2: The curve even is left out: grouped") for line in lines)


def test_the_gain_has_a_line_with_error_bars_for_each_scheme(swept):
    figure = swept.figure("gain")
    (axes,), labels = figure.axes, [text.get_text() for text in figure.legends[0].get_texts()]
    lines, (unity,) = figure.curves, (line for line in axes.lines if line.get_marker() == "None")
    assert set(labels) == {"Alignment", "even", "Hadamard", "spread"}
    rows, at = swept.rows[::2], labels.index("even")
    assert lines[at].get_xydata().tolist() == [[r["scheme.users"], r["even_gain"]] for r in rows]
    bars = figure.bars[lines[at]].get_ydata().reshape(-1, 3)[:, :2]
    assert bars.tolist() == [[row["even_gain_low"], row["even_gain_high"]] for row in rows]
    assert list(unity.get_ydata()) == [1, 1] and list(axes.get_xticks()) == [2, 3, 4]
    assert figure.get_suptitle().startswith("Calculated: 3 points of 12 placements")


def test_the_dataset_joins_points_that_differ_in_users_and_curves(swept):
    rates = swept.dataset["rate"]
    assert rates.dims == ("point", "curve", "placement", "power_db", "user")
    assert rates["scheme.users"].data.tolist() == [2, 3, 4] and rates["curve"][0] == "bia"
    table = swept.dataset.to_dataframe().dropna(subset="rate")
    for row in swept.rows:
        own = testbed.load_run(swept.folder / f"points/{row['point']:04}").dataset["rate"]
        assert rates.sel(point=row["point"], **own.indexes).data.tolist() == own.data.tolist()
        assert (table["scheme.users"] == row["scheme.users"]).sum() == own.count()


def test_each_row_and_the_printed_table_show_the_points_verdict(swept):
    lines = [line.split() for line in str(swept).splitlines()]
    for row, summary in zip(swept.rows, swept.summaries, strict=True):
        found = summary.verdict
        cells = [row[f"verdict{end}"] for end in ("", "_curve", "_over", "_outcome")]
        assert cells == [wording.verdict(summary), found.curve, found.over, found.outcome]
        own = [line for line in lines if line[0] == str(row["point"]) and found.outcome in line]
        assert [line[2] for line in own] == [found.curve]


def test_a_notebook_shows_the_table_and_the_overview(swept):
    assert "<img" in (shown := swept._repr_html_()) and "scheme.users" in shown
    with pytest.raises(InputError, match="net-gain"):
        swept.figure("loops")


@pytest.fixture(scope="module")
def levels(tmp_path_factory):
    """The window ends at 30 dB, so the point at 40 dB is taken 10 dB below full power."""
    vary = {"simulator.snr_db": [0, 20, 30, 40], "experiment.equaliser": ["zf", "mmse"]}
    small = {"experiment.placements": 100, "experiment.power_db": [-20, -10, 0]}
    small |= {"experiment.window_db": [10, 30]}
    folder = tmp_path_factory.mktemp("levels")
    return sweep("sim-ideal", vary, folder, overrides=small, calculate=True, workers=1)


def test_each_point_is_drawn_at_the_snr_at_which_it_was_taken(levels):
    for name in ("sum-rate", "gain", "dof"):
        x = levels.figure(name).curves[0].get_xdata()
        assert x == pytest.approx([0, 20, 30, 30][-len(x) :], abs=0.5) and len(x) >= 3


def test_where_another_key_changes_the_snr_each_point_says_its_own(levels):
    rows = sorted(levels.rows, key=lambda row: row["experiment.equaliser"])
    figure = replace(levels, keys=levels.keys[::-1], rows=rows).figure("sum-rate")
    notes = {note.xy[1]: note.get_text() for note in figure.axes[0].texts}
    assert notes == {row["bia_sum_rate"]: f"{row['snr_db']:z.0f} dB" for row in rows}


def test_gains_lie_between_ticks_and_the_best_baseline_is_named(swept):
    axes = swept.figure("gain").axes[0]
    gains = [row[key] for row in swept.rows for key in ("gain_low", "gain_high")]
    assert axes.get_yticks()[0] <= min(gains) and max(gains) <= axes.get_yticks()[-1]
    assert "OFDMA" in axes.get_ylabel() and {row["gain_over"] for row in swept.rows} == {"ofdma"}
    rows = [swept.rows[0] | {"gain_over": "tdma"}, *swept.rows[1:]]
    axes = replace(swept, rows=rows).figure("gain").axes[0]
    notes = [(note.xy[0], note.get_text()) for note in axes.texts]
    assert notes == [(2, "TDMA"), (3, "OFDMA"), (4, "OFDMA")] and "OFDMA" not in axes.get_ylabel()


def test_a_baseline_that_the_second_key_does_not_affect_is_drawn_once(levels):
    colours = defaultdict(list)
    for line in levels.figure("sum-rate").curves:
        colours[line.get_marker()].append(line.get_color())
    scheme, ofdma = colours["o"], colours["D"]
    assert len(set(scheme)) == 2 and len(ofdma) == 1 and ofdma[0] not in scheme


def test_a_long_list_is_no_tick_label(swept):
    rows = [row | {"scheme.users": [[row["point"]] * 4] * 4} for row in swept.rows]
    ticks = replace(swept, rows=rows).figure("gain").axes[0].get_xticklabels()
    assert [tick.get_text()[-1] for tick in ticks] == ["1", "2", "3"]


def test_resume_calculates_what_is_missing_and_draws_again(swept, tmp_path):
    folder = shutil.copytree(swept.folder, tmp_path / "copy")
    shutil.rmtree(folder / "points/0002")
    shutil.copy(folder / "points/0001/rates.npz", folder / "points/0003")
    assert testbed.load_sweep(folder).failed == 2
    again = sweep("sim-ideal", VARY, folder, resume=True, formats=["svg"], **GIVEN)
    assert again.rows == swept.rows
    drawn = {path.stem for path in folder.glob("figures/*.svg")}
    assert drawn == {"gain", "net-gain", "sum-rate", "dof"}
    with pytest.raises(InputError, match="another bench"):
        sweep("sim-ideal", VARY, folder, resume=True, **GIVEN | {"curves": {"spread": paired}})


@pytest.mark.parametrize("began", [[], ["--calculate"]])
def test_resume_never_mixes_calculated_and_simulated_points(began, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("testbed.commands.sweep.outcomes", interrupt)
    command = ["sweep", "sim-ideal", "--vary", "experiment.placements=5", "--out", str(tmp_path)]
    assert "interrupted" in str(CliRunner().invoke(bia, [*command, *began]).exception)
    other = [] if began else ["--calculate"]
    refusal = CliRunner().invoke(bia, [*command, *other, "--resume"]).exception
    assert isinstance(refusal, InputError)
    assert f"Resume it {'with' if began else 'without'} --calculate" in str(refusal)


def test_a_lab_bench_is_calculated_on_ten_thousand_placements_of_simulated_hardware():
    (plan,) = checked("lab-two-plutos", ["seed=1"])[0].values()
    assert (plan.bench.backend, plan.bench.experiment.placements) == ("sim", 10_000)


def test_the_last_curve_gives_way_if_the_controller_cannot_hold_them_all():
    entries = [{"name": f"c{n}", "construction": "hadamard"} for n in range(14)]
    plans, left_out = checked(
        "sim-ideal", ["scheme.users=2,12"], {"curves": entries}, calculate=False
    )
    assert len(plans[1].tested) == 15 and not left_out[1]
    kept = [curve.name for curve in plans[2].tested[1:]]
    assert kept and left_out[2]
    assert [*kept, *left_out[2]] == [entry["name"] for entry in entries]


@pytest.mark.parametrize("name", ["tdma", "net", ""])
def test_a_bad_curve_name_is_refused_at_the_first_point(name):
    asked = []
    curves = {name: lambda users: asked.append(users) or paired(users)}
    with pytest.raises(InputError):
        checked("sim-ideal", ["scheme.users=2..9", "seed=1..250"], curves=curves)
    assert asked in ([], [2])


def test_an_own_equaliser_stays_with_its_curve_when_an_earlier_one_is_left_out():
    entries = {"curves": [{"name": "first", "construction": "spread"}]}
    plans, _ = checked("sim-ideal", ["scheme.users=3,4"], entries, {"mine": (paired, abs)}, False)
    for plan in plans.values():
        assert {c.name: c.own_equaliser for c in plan.tested if c.own_equaliser} == {"mine": abs}

"""A run that alignment loses, with chosen modes: in the terminal, in files and beside another."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from pytest import approx

import testbed
from testbed.cli import bia
from testbed.errors import InputError
from testbed.report import wording
from tests.pages import Page, rows_of

NAME = "_=1+1<script>$x{$"
SMALL = {
    "scheme.users": 2,
    "experiment.placements": 10,
    "experiment.power_db": [-40, -30],
    "experiment.window_db": [20, 30],
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["tdma", "tin"],
}


@pytest.fixture(scope="module")
def losing(tmp_path_factory):
    """Weak cross links, and mode 3 of three is every wanted link's strongest by far."""
    folder = tmp_path_factory.mktemp("losing")
    h = np.exp(2j * np.pi * np.random.default_rng(0).random((10, 2, 2, 3)))
    h *= np.array([[[0.7, 0.7, 2], [0.1] * 3], [[0.1] * 3, [0.7, 0.7, 2]]])
    h[:, 1] *= np.linspace(0.5, 1, 10)[:, None, None]
    np.save(folder / "h.npy", h)
    choosing = {"antenna.modes": 3, "experiment.choose_modes": True}
    overrides = SMALL | choosing | {"simulator.channel_file": folder / "h.npy"}
    return testbed.run("sim-ideal", folder / "weak", overrides=overrides, processes=False)


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    overrides = SMALL | {"experiment.placements": 1, "experiment.baselines": []}
    folder = tmp_path_factory.mktemp("other") / NAME
    return testbed.run("sim-ideal", folder, overrides=overrides, processes=False, report=False)


def test_a_loss_is_stated_before_any_table(losing):
    gain, curves = losing.summary["gain"], losing.summary["curves"]
    assert (gain["over"], gain["power_db"]) == ("tin", -30)
    assert gain["ratio"] == approx(curves["bia"]["sum_rate"][1] / curves["tin"]["sum_rate"][1])
    assert gain["ci"][0] < gain["ratio"] < gain["ci"][1] < 1
    assert losing.summary["verdict"] == {"curve": "bia", "over": "tin", "outcome": "loses"}
    said = wording.verdict(losing.typed_summary)
    assert said in str(losing).partition("\n\n")[0]
    assert said in Page(losing.folder).text.partition("Sum rate")[0]


def test_each_users_rate_and_spread_are_those_of_its_links(losing):
    first, second = losing.summary["curves"]["tdma"]["users"]
    expected = np.log2(1 + 1000 * (2 * np.linspace(0.5, 1, 10)) ** 2) / 2
    assert (first["rate"], first["deviation"]) == approx((expected[-1], 0), abs=0.1)
    found = [second[key] for key in ("rate", "deviation", "lowest", "highest")]
    assert found == approx([expected.mean(), expected.std(ddof=1), *expected[[0, -1]]], abs=0.1)


def test_the_chosen_modes_are_loaded_and_shown(losing):
    loaded = testbed.load_run(losing.folder)
    assert loaded.summary == losing.summary
    assert np.array_equal(loaded.modes["tdma"], np.full((10, 2, 1), 3))
    assert loaded.modes["bia"].shape == (10, 2, 2)
    rows = rows_of(losing.folder, "users.csv")
    assert [row["chosen_modes"] for row in rows if row["curve"] == "tin"] == ["3"] * 20
    assert "User 2 3 (10×)" in Page(losing.folder).text
    assert "modes chosen" in str(losing)


def test_a_loaded_summary_follows_from_the_results_whatever_the_stored_one_says(losing, tmp_path):
    path = shutil.copytree(losing.folder, tmp_path / "old") / "summary.json"
    stored = json.loads(path.read_text())
    stored["air_s"], stored["curves"]["tin"]["dof"] = 123.0, 7.0
    del stored["curves"]["tin"]["role"], stored["sync"]["events"], stored["overtakes_db"]
    path.write_text(json.dumps(stored))
    assert testbed.load_run(path.parent).summary == losing.summary


def test_the_error_bars_are_the_summarys_intervals(losing):
    curve = losing.summary["curves"]["bia"]
    line, bars = losing.figure().axes[0].lines[:2]
    assert line.get_ydata() == approx(curve["sum_rate"])
    assert bars.get_ydata().reshape(-1, 3)[:, :2] == approx(np.array(curve["sum_rate_ci"]))


@pytest.mark.parametrize("stamp", [True, False])
def test_the_stamp_leaves_the_picture_on_request_but_never_the_file(losing, stamp, tmp_path):
    figure, said = losing.figure("gain", stamp=stamp), "Simulated: 2 users, 10 placements"
    assert figure.get_suptitle() == said * stamp
    for kind in ("pdf", "svg", "png"):
        figure.savefig(tmp_path / f"gain.{kind}")
    assert f"/Subject ({said})".encode() in (tmp_path / "gain.pdf").read_bytes()
    assert f"<dc:description>{said}<" in (tmp_path / "gain.svg").read_text()
    with Image.open(tmp_path / "gain.png") as image:
        assert image.info["Description"] == said


def test_the_figures_command_writes_what_a_run_has_to_show(other, tmp_path):
    arguments = ["figures", str(other.folder), "--out", str(tmp_path), "--format", "SVG"]
    assert CliRunner().invoke(bia, arguments).exit_code == 0
    assert (tmp_path / "sum-rate.svg").exists() and not (tmp_path / "floor-plan.svg").exists()
    with pytest.raises(InputError, match="nothing to show"):
        other.figure("floor-plan")
    with pytest.raises(InputError, match="Choose from sum-rate"):
        other.figure("sumrate")


def test_compare_writes_one_figure_one_table_and_one_page(losing, other, tmp_path):
    arguments = ["compare", str(losing.folder), str(other.folder), "--out", str(tmp_path)]
    done = CliRunner().invoke(bia, arguments)
    assert all(wording.verdict(run.typed_summary) in done.output for run in (losing, other))
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        f"compare.{kind}" for kind in ("pdf", "csv", "html", "json")
    }
    rates = [(row["run"], float(row["sum_rate"])) for row in rows_of(tmp_path, "compare.csv")]
    assert rates == [
        (run.folder.name, row["sum_rate"]) for run in (losing, other) for row in run.table()
    ]
    text = (tmp_path / "compare.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in text and "<script>" not in text


def test_a_comparison_draws_the_curves_asked_for_under_the_runs_labels(losing, other, tmp_path):
    figure = testbed.compare([losing, other.folder], tmp_path, curves=["bia"]).figure()
    drawn = [list(line.get_ydata()) for line in figure.curves]
    assert drawn == [run.summary["curves"]["bia"]["sum_rate"] for run in (losing, other)]
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert [text.split(", ")[:2] for text in texts[:2]] == [
        ["Alignment", n] for n in ("weak", NAME)
    ]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"labels": ["one"]}, "2 different labels"),
        ({"curves": ["alamouti"]}, "Choose from bia, tdma, ofdma, tin"),
        ({"formats": ["jpg"]}, "pdf, svg, png"),
    ],
)
def test_a_bad_comparison_writes_nothing(losing, other, tmp_path, options, said):
    with pytest.raises(InputError, match=said):
        testbed.compare([losing, other], tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()

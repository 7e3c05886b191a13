"""A calculation of several schemes: in the terminal, on the page and in the figures."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from pytest import approx

import scheme
import testbed
from testbed.report import figures
from testbed.report.figures.curves import MAX_STEPS
from testbed.report.figures.drawing import PaperFigure, house_style
from testbed.report.writing import write_report
from tests.pages import Page, rows_of

ODD = "_$\\x{<b>$"
PLACEMENTS = 200
SMALL = {
    "experiment.placements": PLACEMENTS,
    "experiment.power_db": [-50, -30, 0],
    "experiment.window_db": [10, 30],
    "experiment.baselines": ["ofdma", "tin"],
}


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def assert_fits(figure):
    """The legend is inside the figure, and below the axis's label."""
    box = figure.legends[0].get_window_extent()
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= figure.bbox.x1
    assert box.y1 < figure.axes[0].get_tightbbox().y0


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """Zero-forcing, then MMSE, which is better on every channel, and the first curve again."""
    curves = {ODD: (scheme.paired(4), "mmse"), "=again": scheme.paired(4)}
    overrides = SMALL | {"scheme.label": "My ZF", "simulator.converter_bits": 12}
    folder = tmp_path_factory.mktemp("three")
    return testbed.calculate("sim-ideal", folder, overrides=overrides, curves=curves)


def test_terminal_and_page_give_each_schemes_equaliser_gains_and_verdict(three):
    lines = {line.split(" over My ZF: ")[0]: line for line in str(three).splitlines()}
    assert lines[ODD].endswith(": better.") and lines["=again"].endswith(": not distinguishable.")
    page, own = Page(three.folder), three.summary["curves"][ODD]
    for text in (" ".join(str(three).split()), page.text):
        cells = text.partition(f"{ODD} MMSE 4/3 = 1.33")[2].partition("=again")[0].split()
        ratios = [float(cells[n - 4]) for n, cell in enumerate(cells) if cell == "over"]
        assert ratios == approx([own["gain"]["ratio"], own["net_gain"]["ratio"]], abs=0.005)
        assert "Alignment" not in text and "my zf" not in text
    assert "b" not in page.tags and "not distinguishable" in page.text


def test_a_calculation_claims_no_measurement_and_states_its_assumptions(three):
    page = Page(three.folder)
    for text in (str(three), page.text.partition("The bench, with every key")[0]):
        assert "perfect channel knowledge and synchronisation" in text
        for words in ("measured", "0 of 0", "frames", "air time", "loops", "constellation"):
            assert words not in text.lower()
    assert all("Calculated: " in image and "Measured" not in image for image in page.images)


@pytest.mark.parametrize(
    "name", ["sum-rate", "gain", "user-rates", "user-rate-cdf", "local-slope", "bit-error-rate"]
)
def test_every_figure_of_curves_names_each_scheme_as_it_was_typed(three, name):
    figure = three.figure(name, plain=True)
    assert legend_of(figure)[:3] == ["My ZF", ODD, "=again"]
    assert not figure.axes[0].patches
    assert_fits(figure)


def test_the_window_and_the_slope_are_shown_unless_a_figure_is_plain(three):
    figure = three.figure()
    assert legend_of(figure)[0].startswith("My ZF, slope ") and len(figure.axes[0].patches) == 1


def test_the_gains_figure_has_the_intervals_of_the_tables(three):
    figure = three.figure("gain")
    for line, curve in zip(figure.curves, three.typed_summary.tested.values(), strict=True):
        assert line.get_ydata()[curve.top] == curve.gain.ratio
        assert figure.bars[line].get_ydata().reshape(-1, 3)[curve.top, :2].tolist() == curve.gain.ci


def test_a_curve_that_a_later_one_would_hide_has_larger_markers(three):
    figure = three.figure("gain")
    first, _, again = figure.curves
    assert np.array_equal(first.get_xydata(), again.get_xydata())
    larger = [line for line in figure.axes[0].lines if line.get_ms() > 1.4 * again.get_ms()]
    shown = [
        y for line in larger if line.get_color() == first.get_color() for y in line.get_ydata()
    ]
    assert sorted(shown) == sorted(first.get_ydata())


def test_a_figure_of_some_placements_is_stamped_with_their_number(three):
    assert f"100 of {PLACEMENTS} placements" in three.figure("mode-difference").get_suptitle()
    assert " of " not in three.figure().get_suptitle()


def test_each_users_markers_are_filled_for_a_scheme_and_open_for_a_baseline(three):
    *tested, baseline = three.figure("user-rates").curves
    assert all(line.get_markerfacecolor() == line.get_color() for line in tested)
    assert baseline.get_markerfacecolor() == "white"


ADDED_FIGURE = """
from testbed.report.figures import of_curves
from testbed.report.figures.drawing import PaperFigure


@of_curves("net-rate", "Net rate")
def net_rate(series, plain):
    figure = PaperFigure()
    for each in series:
        figure.add_key(each.key)
        curve = each.curve
        figure.plot_curve(figure.axes[0], curve.snr_db, curve.net_sum_rate, [], each.style)
    figure.caption.append("This is what remains after all overhead.")
    return figure
"""


def test_a_new_figure_takes_one_source_file(three, tmp_path, monkeypatch):
    (tmp_path / "net_rate.py").write_text(ADDED_FIGURE)
    monkeypatch.setattr(figures, "__path__", [str(tmp_path)])
    monkeypatch.setattr(figures, "_entries", {})
    write_report(replace(three, folder=tmp_path))
    page = Page(tmp_path)
    assert page.figures == {"net-rate"} and len(page.images) == 1
    assert "Net rate This is what remains after all overhead." in page.text
    overlaid = testbed.compare([three], tmp_path / "out", figures=["net-rate"]).figure()
    for figure in (three.figure("net-rate"), overlaid):
        assert list(figure.curves[0].get_ydata()) == three.typed_summary.main.net_sum_rate


def test_a_label_uses_an_installed_font_that_has_its_characters(tmp_path, monkeypatch):
    """The character is for private use, so no real font has it."""
    character, pen, font = "\U0010fff0", TTGlyphPen(None), FontBuilder(1000, isTTF=True)
    pen.moveTo((0, 0)), pen.lineTo((0, 900)), pen.lineTo((900, 0)), pen.closePath()
    font.setupGlyphOrder([".notdef", "sign"])
    font.setupCharacterMap({ord(character): "sign"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "sign": pen.glyph()})
    font.setupHorizontalMetrics(dict.fromkeys([".notdef", "sign"], (1000, 0)))
    font.setupHorizontalHeader(ascent=900, descent=-100)
    font.setupNameTable({"familyName": "Rare", "styleName": "Regular", "psName": "Rare"})
    font.setupOS2(), font.setupPost(), font.save(tmp_path / "rare.ttf")
    (tmp_path / "damaged.ttf").write_bytes(b"no font")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: list(map(str, tmp_path.iterdir())))
    with house_style():
        figure = PaperFigure()
        figure.add_key({"label": f"ZF {character}"})
        figure.finish("")
    assert b"+Rare" in figure.content("pdf")


def test_the_grid_names_the_curves_that_share_a_scheme(three):
    assert three.figure("scheme").axes[0].get_title() == f"My ZF, {ODD}, =again"


def test_the_cdf_is_thinned_and_each_point_is_a_share_of_all_rates(three):
    rates = three.rates["bia"][:, 1]
    x, shares = three.figure("user-rate-cdf").axes[0].lines[0].get_xydata()[1:].T
    assert x.size == MAX_STEPS < rates.size and (x[0], x[-1]) == (rates.min(), rates.max())
    assert shares == approx([np.mean(rates <= each) for each in x], abs=2 / rates.size)


def test_a_vanishing_bit_error_rate_does_not_stretch_the_axis(three):
    assert 0 <= three.summary["curves"]["ofdma"]["ber"][-1] < 1e-8
    assert three.figure("bit-error-rate").axes[0].get_ylim()[0] >= 1e-6


def test_users_csv_has_every_rate_and_no_formula(three):
    rows = [row for row in rows_of(three.folder, "users.csv") if row["curve"] == "'=again"]
    assert [float(row["rate"]) for row in rows] == approx(three.rates["=again"][:, 1].ravel())
    assert (rows[-1]["placement"], rows[-1]["user"]) == (str(PLACEMENTS), "4")


def test_sixteen_further_curves_have_distinct_styles_and_a_legend_that_fits(tmp_path):
    curves = {f"{n} with a name of nearly forty letters": scheme.paired(2) for n in range(16)}
    overrides = SMALL | {"scheme.users": 2, "experiment.placements": 5}
    run = testbed.calculate("sim-ideal", tmp_path, overrides=overrides, curves=curves, report=False)
    figure = run.figure("gain")
    lines = figure.curves
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 17
    assert all(a.get_marker() != b.get_marker() for a, b in combinations(lines[:8], 2))
    assert_fits(figure)

"""Draws the manual's pictures into this folder.

python docs/pictures.py              every picture; that of the live page needs Chromium
python docs/pictures.py RUN RUN      the same, with these runs for the main figure
python docs/pictures.py --diagrams   only the two diagrams
"""

import argparse
import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

import scheme
import testbed
from testbed.report.figures.drawing import house_style
from testbed.report.wording import headline

HERE = Path(__file__).parent
BENCHES = ("sim-broadcast", "sim-four-antennas")
INK, GREY, PALE = "#1b1f24", "#555555", "#f3f4f6"
BLUE, ORANGE, GREEN = "#0072b2", "#c45200", "#00805e"
TINT = {BLUE: "#dcecf6", ORANGE: "#fbe5d6", GREEN: "#d9f1ea", GREY: PALE}
SUBSCRIPT = str.maketrans("1234", "₁₂₃₄")


def svg(width, height, title, shapes):
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        f'font-family="Helvetica, Arial, sans-serif" font-size="14" fill="{INK}">'
    )
    tip = (
        '<marker id="tip" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="6" markerHeight="6" '
        f'orient="auto-start-reverse"><path d="M0 0L8 4L0 8z" fill="{GREY}"/></marker>'
    )
    paper = f'<rect width="{width}" height="{height}" rx="6" fill="white"/>'
    return "\n".join([head, f"<title>{title}</title>", tip, paper, *shapes, "</svg>\n"])


def text(x, y, words, anchor="middle", colour=INK, size=14, bold=False):
    look = f'text-anchor="{anchor}" fill="{colour}" font-size="{size}"'
    weight = ' font-weight="bold"' if bold else ""
    return f'<text x="{x:g}" y="{y:g}" {look}{weight}>{words}</text>'


def box(x, y, width, height, words="", colour=GREY):
    place = f'x="{x:g}" y="{y:g}" width="{width}" height="{height}" rx="4"'
    frame = f'<rect {place} fill="{TINT[colour]}" stroke="{colour if words else "none"}"/>'
    return frame + (text(x + width / 2, y + height / 2 + 5, words) if words else "")


def line(path, more=""):
    return f'<path d="M{path}" fill="none" stroke="{GREY}" stroke-width="1.3" {more}/>'


def arrow(path, more=""):
    return line(path, f'marker-end="url(#tip)" {more}')


def antenna(x, y):
    """With its foot at (x, y)."""
    return line(f"{x} {y}v-20m-7 0l7 10l7 -10z")


def idea():
    """The tables of `paired(4)`, and how receiver 1 decodes its symbol."""
    four, colours = scheme.paired(4), (BLUE, BLUE, ORANGE, ORANGE)
    left, pitch = 140, 130
    shapes = [text(20, 28, "Four symbols in three slots", "start", size=16, bold=True)]
    for user in range(4):
        shapes.append(text(20, 88 + 32 * user, f"Transmitter {user + 1}", "start"))
    for slot, mode in enumerate(four.modes[0]):
        x, middle = left + slot * pitch, left + slot * pitch + 60
        shapes.append(text(middle, 58, f"Slot {slot + 1}", colour=GREY))
        for user, colour in enumerate(colours):
            symbol = f"s{user + 1}".translate(SUBSCRIPT)
            sent = (symbol, colour) if four.masks[user, 0, slot] else ()
            shapes.append(box(x, 69 + 32 * user, 120, 27, *sent))
        received = [("A" if mode == 1 else "A′", BLUE), ("B" if mode == 1 else "B′", ORANGE)]
        terms = [
            f'<tspan fill="{colour}">{name}</tspan>'
            for (name, colour), sent in zip(received, four.masks[::2, 0, slot], strict=True)
            if sent
        ]
        shapes.append(arrow(f"{middle} 197v17"))
        shapes.append(box(x, 218, 120, 27, f"mode {mode}", GREEN))
        equation = f"y{slot + 1} = ".translate(SUBSCRIPT) + " + ".join(terms)
        shapes.append(text(middle, 273, equation, size=16, bold=True))
    shapes += [text(20, 236, "Receiver 1 is in", "start"), text(20, 273, "and receives", "start")]
    steps = [
        (58, "Pairs share their slots.", INK, True),
        (78, "A and A′ are two combinations of s₁ and s₂.", BLUE, False),
        (98, "B is one combination of s₃ and s₄.", ORANGE, False),
        (136, "Subtract: y₁ − y₃ = A", INK, True),
        (156, "The mode is the same in slots 1 and 3,", GREY, False),
        (176, "so B is too, whatever the channel.", GREY, False),
        (214, "Solve A and A′ for s₁.", INK, True),
        (234, "The other mode makes them independent.", GREY, False),
        (273, "Every receiver does likewise: 4/3 DoF.", INK, True),
    ]
    shapes.append(line("545 44v238"))
    shapes += [text(562, y, words, "start", colour, bold=bold) for y, words, colour, bold in steps]
    return svg(880, 296, "Blind interference alignment for four users", shapes)


def bench():
    """Four transmitters, four receivers with switched antennas, and the host."""
    shapes = [text(20, 28, "A bench for four users", "start", size=16, bold=True)]
    rows = [76 + 72 * user for user in range(4)]
    for user, y in enumerate(rows, 1):
        shapes += [box(50, y - 15, 150, 30, f"Transmitter {user}", BLUE), line(f"200 {y}h24")]
        shapes += [antenna(224, y), line(f"50 {y}h-22")]
        links = (line(f"242 {y - 12}L420 {to - 12}", 'opacity="0.3"') for to in rows)
        shapes += [*links, antenna(440, y + 7), antenna(462, y - 7)]
        shapes += [line(f"440 {y + 7}h42"), line(f"462 {y - 7}h20")]
        shapes += [box(482, y - 15, 90, 30, "RF switch", GREEN), arrow(f"572 {y}h98")]
        shapes += [box(670, y - 15, 140, 30, f"Receiver {user}", ORANGE), line(f"810 {y}h22")]
        shapes += [box(580, y + 13, 80, 24, "Arduino", GREEN), arrow(f"580 {y + 25}h-53v-10")]
        shapes.append(arrow(f"740 {y + 15}v10h-80"))
    shapes += [
        text(331, 50, "the room", colour=GREY),
        text(462, 40, "one antenna for each mode", "start", GREY),
        box(350, 352, 160, 32, "Coordinator"),
        arrow(f"832 {rows[0]}V368H510"),
        line(f"350 368H28V{rows[0]}"),
        *(arrow(f"28 {y}h22") for y in rows),
        text(189, 360, "clock corrections, never a channel", colour=GREY),
        text(671, 360, "clock estimates and decoded results", colour=GREY),
        text(430, 408, "Each transmitter and receiver is one radio on its own clock.", colour=GREY),
    ]
    return svg(860, 424, "A bench for four users", shapes)


def main_figure(runs):
    """Each run's sum-rate figure, side by side and on one scale."""
    figures = [run.figure("sum-rate") for run in runs]
    top = max(figure.axes[0].get_ylim()[1] for figure in figures)
    panels = []
    for run, figure in zip(runs, figures, strict=True):
        print("\n".join(headline(run.typed_summary)))
        network = "Interference channel" if run.scheme.is_interference_channel else "Broadcast"
        title = f"{network}, {run.channels.shape[3]} antenna modes"
        with house_style():
            figure.axes[0].set_ylim(0, top)
            figure.axes[0].text(0.03, 0.94, title, transform=figure.axes[0].transAxes)
        panels.append(Image.open(io.BytesIO(figure.content("png", dpi=200))))
    size = sum(panel.width for panel in panels), max(panel.height for panel in panels)
    joined = Image.new("RGB", size, "white")
    for n, panel in enumerate(panels):
        joined.paste(panel, (n * panel.width, 0))
    return joined.quantize(128)


def room_layout(folder):
    """The floor plan of `sim-room`."""
    brief = {"experiment.power_db": [-10], "experiment.baselines": []}
    run = testbed.run("sim-room", folder, seed=2, overrides=brief, processes=False, report=False)
    return Image.open(io.BytesIO(run.figure("floor-plan").content("png", dpi=200))).convert("RGB")


def live_page():
    """`bia monitor sim-room` in Chromium, after a receiver has been dragged to a better place."""
    sys.path.insert(0, str(HERE.parent))
    from tests.browser import Command, Tab, chromium

    with Command("monitor", "sim-room") as command, chromium() as browser:
        tab = Tab(browser, command.url)
        for x_m, y_m in (7.6, 4.6), (3.7, 4.6):
            tab.figure("sum-rate")
            tab.page.wait_for_timeout(18_000)
            tab.drag(1, x_m, y_m)
        tab.page.evaluate("window.scrollTo(0, 0)")
        tab.page.wait_for_timeout(18_000)
        return Image.open(io.BytesIO(tab.page.screenshot())).convert("RGB").quantize(128)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("runs", nargs="*")
    parser.add_argument("--diagrams", action="store_true")
    arguments = parser.parse_args()
    for picture in (idea, bench):
        (HERE / f"{picture.__name__}.svg").write_text(picture(), encoding="utf-8")
    if not arguments.diagrams:
        live_page().save(HERE / "live-page.png", optimize=True)
        with tempfile.TemporaryDirectory() as scratch:
            runs = [testbed.load_run(folder) for folder in arguments.runs] or [
                testbed.run(name, Path(scratch, name), processes=False) for name in BENCHES
            ]
            room_layout(Path(scratch, "room")).save(HERE / "room-layout.png", optimize=True)
            main_figure(runs).save(HERE / "main-figure.png", optimize=True)

"""The live page's document with its three plots, and the update that draws a `Picture` on it.

Bokeh draws the plots, whose text is fixed. All other text is HTML from `panels.html`, which
escapes it. Bokeh would send each changed property as a message of its own, and lay the page out
again for each changed text. So an update is one property, which `page.js` distributes.
"""

import itertools
import math
import statistics
from typing import Any, TypeAlias

import jinja2
import numpy as np
from bokeh.core import properties
from bokeh.core.templates import FILE
from bokeh.document import Document
from bokeh.model import DataModel
from bokeh.models import ColumnDataSource, CustomJS, Range1d
from bokeh.plotting import figure
from numpy.typing import ArrayLike

from radio.arrays import Complex
from testbed.protocol.live import HISTORY_S, Picture

Properties: TypeAlias = dict[str, dict[str, Any]]
"""The values to set on each model, by its name."""

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""Okabe and Ito's, which the colour-blind can tell apart."""

_GREY = "#6b7480"

CAPTION = 0.3
"""The height of a user's caption, in widths of a constellation."""

_REACH = 1.8
"""The least range of I and Q that a constellation shows. The ideal points have unit power."""

_MOST_POINTS = 2048
"""All users together draw at most this many points, which bounds the time of an update."""

_LEADING = "heading", "controls", "notice", "figures", "users", "legend", "room"
_DETAILS = "levels", "separation", "bands", "nodes", "findings"
_serials = itertools.count(1)


def _number(value: float | None, places: int = 0, sign: str = "") -> str:
    """A number as the page shows it, or a dash if it has not been measured."""
    if value is None or not abs(value) < float("inf"):
        return "–"
    return f"{value:{sign}z.{places}f}".replace("-", "−")


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("testbed.report.browser"),
    autoescape=True,
    auto_reload=False,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters["figure"] = _number


class Feed(DataModel):
    """The server sets `shown`. The browser sets the serial that it has `drawn`, and a `request`."""

    shown = properties.Any()
    drawn = properties.Int(default=-1)
    request = properties.String(default="")


def build(document: Document) -> Feed:
    """Fill a tab's document with what is the same for every bench."""
    feed = Feed(name="feed")
    document.title = "bia-testbed"
    document.template = FILE.environment.from_string(_TEMPLATES.get_template("page.html").render())
    document.config.update(
        reconnect_session=False, notify_connection_status=False, notifications=None
    )
    for root in (_constellations(), _history(), _spectrum(), feed):
        document.add_root(root)
    document.js_on_event("document_ready", CustomJS(args={"feed": feed}, code="follow(feed)"))
    document.js_on_event("connection_lost", CustomJS(code="disconnect()"))
    return feed


def update(picture: Picture, fresh_s: float, details: bool) -> dict[str, Any]:
    """What `page.js` draws, with the lower panels if `details`. `html` is by the element's id."""
    sinrs_db = [user.sinr_db for user in picture.users if user.sinr_db is not None]
    complete = len(sinrs_db) == len(picture.users)
    panels = _TEMPLATES.get_template("panels.html").make_module(
        {
            "picture": picture,
            "mean_sinr_db": statistics.fmean(sinrs_db) if complete else None,
            "colours": COLOURS,
        }
    )
    columns, bands = _grid(len(picture.users))
    return {
        "serial": next(_serials),
        "phase": picture.phase,
        "fresh_s": fresh_s,
        "style": f"--columns: {columns}; --bands: {bands}; --caption: {CAPTION}",
        "html": {name: str(getattr(panels, name)()) for name in _LEADING + _DETAILS * details},
        "models": _leading(picture) | (_spectra(picture) if details else {}),
    }


def _grid(users: int) -> tuple[int, int]:
    """The columns and bands of users. Each has a caption, over its two constellations."""
    bands = math.ceil(math.sqrt(users / 6.5))
    return math.ceil(users / bands), bands


def _constellations() -> figure:
    """One transparent canvas over all the users' tiles, since each canvas has a cost."""
    plot = _plot("constellations", (0, 1), (0, 1))
    plot.update(
        min_border=0, outline_line_color=None, background_fill_color=None, border_fill_color=None
    )
    plot.axis.visible = plot.grid.visible = False
    plot.scatter("x", "y", source=_source("ideal", "x", "y"), marker="cross", size=14, color=_GREY)
    for name, colour in (("before", _GREY), ("after", COLOURS[0])):
        source = _source(name, "x", "y", "radius")
        plot.circle("x", "y", "radius", source=source, color=colour, line_color=None)
    return plot


def _history() -> figure:
    plot = _plot(
        "history", (-HISTORY_S, 0), (0, 1), "Time (s)", "Sum rate (bit per slot and subcarrier)"
    )
    source = _source("rates", "time", "shown", "baseline")
    plot.line("time", "baseline", source=source, line_width=3, color=COLOURS[4], line_join="bevel")
    plot.line("time", "shown", source=source, line_width=5, color=COLOURS[0], line_join="bevel")
    return plot


def _spectrum() -> figure:
    plot = _plot("spectrum", (-1, 1), (-100, 0), "Offset from the carrier (MHz)", "dBFS per bin")
    source = _source("spectra", "xs", "ys", "colour")
    plot.multi_line("xs", "ys", source=source, line_width=1.5, color="colour")
    return plot


def _leading(picture: Picture) -> Properties:
    past = picture.history
    highest = max(filter(math.isfinite, [1, *past.sum_rates, *past.baseline_rates]))
    step = 2 if highest < 10 else 5
    users, ideal = picture.users, np.frombuffer(picture.points, np.complex64)
    after = [_cloud(user.after, len(users)) for user in users]
    return {
        "before": _tiled([_cloud(user.before, len(users)) for user in users], 0),
        "after": _tiled(after, 1),
        "ideal": _tiled([(ideal if drawn.size else drawn, reach) for drawn, reach in after], 1),
        "rates": _data(time=past.times_s, shown=past.sum_rates, baseline=past.baseline_rates),
        "history y": {"end": step * math.ceil(1.08 * highest / step)},
    }


def _spectra(picture: Picture) -> Properties:
    edge_mhz = picture.sample_rate_hz / 2e6
    ys = [np.array(receiver.spectrum_db, np.float32) for receiver in picture.receivers]
    xs = [np.linspace(-edge_mhz, edge_mhz, y.size, endpoint=False, dtype=np.float32) for y in ys]
    colours = [COLOURS[n % len(COLOURS)] for n in range(len(ys))]
    below = any(y.size and np.median(y) < -90 for y in ys)
    return {
        "spectra": {"data": {"xs": xs, "ys": ys, "colour": colours}},
        "spectrum x": {"start": -edge_mhz, "end": edge_mhz},
        "spectrum y": {"start": -140 if below else -100},
    }


def _cloud(packed: bytes, users: int) -> tuple[Complex, float]:
    """The points to draw, and the reach that holds them, which interference can widen."""
    points = np.frombuffer(packed, np.complex64)
    extent = float(np.quantile(np.abs(points.view(np.float32)), 0.9)) if points.size else 0
    return points[:: 1 + 2 * users * points.size // (_MOST_POINTS + 1)], max(_REACH, 1.4 * extent)


def _tiled(clouds: list[tuple[Complex, float]], row: int) -> dict[str, Any]:
    """Each user's points in its tile of the unit square. Those beyond it are drawn on its edge."""
    columns, bands = _grid(len(clouds))
    x, y = [], []
    for user, (points, reach) in enumerate(clouds):
        i, q = np.clip(np.array([points.real, points.imag]) / (2 * reach), -0.46, 0.46)
        band, column = divmod(user, columns)
        x.append((column + 0.5 + i) / columns)
        y.append(1 - (band + (CAPTION + row + 0.5 - q) / (2 + CAPTION)) / bands)
    radius = np.full(sum(map(len, x)), 0.012 * bands**0.5 / columns)
    return _data(x=np.concatenate(x), y=np.concatenate(y), radius=radius)


def _data(**columns: ArrayLike) -> dict[str, Any]:
    return {"data": {name: np.asarray(values, np.float32) for name, values in columns.items()}}


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name, syncable=False)


def _plot(
    name: str, x: tuple[float, float], y: tuple[float, float], x_label: str = "", y_label: str = ""
) -> figure:
    plot = figure(name=name, tools="", toolbar_location=None, sizing_mode="stretch_both")
    plot.update(
        x_range=Range1d(start=x[0], end=x[1], name=f"{name} x", syncable=False),
        y_range=Range1d(start=y[0], end=y[1], name=f"{name} y", syncable=False),
        min_border=12,
    )
    for axis, label in ((plot.xaxis, x_label), (plot.yaxis, y_label)):
        axis.axis_label, axis.axis_label_text_font_style = label, "normal"
        axis.axis_line_color = axis.major_tick_line_color = axis.minor_tick_line_color = None
    return plot

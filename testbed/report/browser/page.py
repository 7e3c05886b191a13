"""The live page's document, and the update that draws a `Picture` on it.

Bokeh draws the plots, whose own text is fixed. All other text is HTML from `panels.html`, which
escapes it. Bokeh would send each changed property as a message of its own, and lay the page out
again for each changed text. So an update is one property, which `page.js` hands out.
"""

import itertools
import statistics
from typing import Any

import jinja2
from bokeh.core import properties
from bokeh.core.templates import FILE
from bokeh.document import Document
from bokeh.model import DataModel
from bokeh.models import CustomJS

from testbed.protocol.live import Picture
from testbed.report.browser import plots

_LEADING = "heading", "controls", "notice", "figures", "users", "legend", "room"
_DETAILS = "levels", "separation", "bands", "nodes", "findings"
_serials = itertools.count(1)


def _figure(value: float | None, places: int = 0, sign: str = "") -> str:
    """A dash stands for what has not been measured."""
    if value is None or not abs(value) < float("inf"):
        return "–"
    return f"{value:{sign}z.{places}f}".replace("-", "−")


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("testbed.report.browser"),
    autoescape=True,
    auto_reload=False,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters["figure"] = _figure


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
    for root in (plots.constellations(), plots.history(), plots.spectrum(), feed):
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
            "colours": plots.COLOURS,
        }
    )
    columns, bands = plots.grid(len(picture.users))
    return {
        "serial": next(_serials),
        "phase": picture.phase,
        "fresh_s": fresh_s,
        "style": f"--columns: {columns}; --bands: {bands}; --caption: {plots.CAPTION}",
        "html": {name: str(getattr(panels, name)()) for name in _LEADING + _DETAILS * details},
        "models": plots.leading(picture) | (plots.spectra(picture) if details else {}),
    }

"""The live page's process, which `commands.monitor.LivePage` starts.

It keeps only the newest picture, and sends a tab nothing until that tab has drawn its last update.
"""

import asyncio
import contextlib
import gc
import logging
import math
import re
import secrets
import select
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import msgspec
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import ErrorHandler, OutputTransform

from testbed.protocol.live import DRAWN, Control, Picture
from testbed.report.browser import page

FRESH_S = 2.0
"""An older picture is not shown as live."""

DETAILS_S = 0.3
"""The lower panels are drawn no more often than this, unless the phase changes."""

FAREWELL_S = 0.4
"""The last picture gets this long to leave for the browsers."""

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_PATHS = re.compile(r"|ws|static/js/bokeh(\.min)?\.js")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; "
    "frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Bench:
    """The coordinator as the tabs see it, through its pipe.

    Bokeh may run each tab's callbacks on a thread of its own. They reach this object only through
    `call`, which passes them to the event loop's thread.
    """

    def __init__(self, pipe: Connection) -> None:
        self.picture: Picture | None = None
        self.tabs: set[Tab] = set()
        self._loop = asyncio.get_running_loop()
        self._pipe = pipe
        self._received_s = -math.inf

    @property
    def over(self) -> bool:
        return self.picture is not None and self.picture.phase in ("ended", "failed")

    @property
    def fresh_s(self) -> float:
        """How much longer the picture counts as current."""
        return self._received_s + FRESH_S - time.monotonic()

    def call(self, function: Callable[..., None], *arguments: object) -> None:
        self._loop.call_soon_threadsafe(function, *arguments)

    async def follow(self) -> None:
        """Pass pictures to the tabs, up to the last."""
        while not self.over:
            try:
                self.picture = await asyncio.to_thread(self._pipe.recv)
            except (EOFError, OSError):
                if not self.picture:
                    return
                message = "The bench's process ended without giving a reason. See its terminal."
                self.picture = self.picture.last("failed", message)
            self._received_s = time.monotonic()
            for tab in self.tabs:
                tab.offer()

    def ask(self, request: str) -> None:
        """Forward a control that is given as JSON. Anything else is dropped."""
        with contextlib.suppress(msgspec.DecodeError, UnicodeError):
            self.tell(msgspec.json.decode(request, type=Control))

    def tell(self, message: Control | str) -> None:
        """Send a message to the coordinator, unless that would block."""
        with contextlib.suppress(OSError):
            if select.select([], [self._pipe], [], 0)[1]:
                self._pipe.send(message)


class Tab:
    """One browser tab's session. Apart from the last picture, one update is in flight at most."""

    def __init__(self, bench: Bench, document: Document) -> None:
        self._bench = bench
        self._later: Callable[[Callable[[], None]], object] = document.add_next_tick_callback
        self._sent: Picture | None = None
        self._ready = False
        self._details_s = -math.inf
        self._feed = page.build(document)
        self._feed.on_change("drawn", lambda attr, old, new: bench.call(self._drawn))
        self._feed.on_change("request", lambda attr, old, new: bench.call(bench.ask, new))
        bench.call(bench.tabs.add, self)
        document.on_session_destroyed(lambda context: bench.call(bench.tabs.discard, self))

    def offer(self) -> None:
        """Send the newest picture, if the tab is ready and does not have it yet."""
        bench, picture = self._bench, self._bench.picture
        if picture and picture is not self._sent and (self._ready or bench.over):
            now_s, same_phase = time.monotonic(), self._sent and self._sent.phase == picture.phase
            if details := not same_phase or now_s > self._details_s + DETAILS_S:
                self._details_s = now_s
            self._sent, self._ready = picture, False
            shown = page.update(picture, bench.fresh_s, details)
            self._later(lambda: self._feed.update(shown=shown))

    def _drawn(self) -> None:
        self._ready = True
        self._bench.tell(DRAWN)
        self.offer()


class _Headers(OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers.update(_HEADERS)
        headers.pop("Access-Control-Allow-Origin", None)
        return status_code, headers, chunk


class Application(BokehTornado):
    """Bokeh's web application, which answers only our page, under the path `/secret/`."""

    def __init__(self, open_tab: Callable[[Document], Any], secret: str) -> None:
        self._secret = secret
        super().__init__(
            open_tab,
            prefix=f"/{secret}",
            extra_websocket_origins=["*"],  # `_allowed` is stricter than Bokeh's list can be.
            websocket_max_message_size_bytes=2**16,
            check_unused_sessions_milliseconds=2000,
            unused_session_lifetime_milliseconds=5000,
            transforms=[_Headers],
        )

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        if self._allowed(request):
            return super().find_handler(request, **kwargs)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Bokeh's core alone, from this server. Without MathJax, no text can be read as TeX."""
        root = f"/{self._secret}/"
        return Resources(mode="server", root_url=root, components=["bokeh"], log_level="warn")

    def _allowed(self, request: HTTPServerRequest) -> bool:
        """Any port is accepted, since an SSH tunnel may change it, but the origin's must match."""
        secret, _, path = request.path.removeprefix("/").partition("/")
        host = request.headers.get("Host", "")
        origin = request.headers.get("Origin", None if path == "ws" else f"http://{host}")
        return bool(
            secrets.compare_digest(secret.encode(), self._secret.encode())
            and _PATHS.fullmatch(path)
            and _LOOPBACK.fullmatch(host)
            and origin == f"http://{host}"
        )


async def _serve(pipe: Connection, listener: socket.socket) -> None:
    bench = Bench(pipe)
    application = Application(lambda document: Tab(bench, document), secret=pipe.recv())
    application.initialize(IOLoop.current())
    application.start()
    listener.setblocking(False)
    HTTPServer(application).add_socket(listener)
    await bench.follow()
    await asyncio.sleep(FAREWELL_S)


def main(descriptors: dict[str, int]) -> None:
    """Serve on the `listener`. The `pipe` brings the secret, and then the pictures."""
    logging.basicConfig(level=logging.ERROR, format="The live page: %(message)s")
    gc.freeze()  # Bokeh collects garbage whenever it frees a session, and all tabs wait for that.
    listener = socket.socket(fileno=descriptors["listener"])
    asyncio.run(_serve(Connection(descriptors["pipe"]), listener))

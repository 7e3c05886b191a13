"""The live page's process: `python -m testbed.report.browser.server PIPE_FD LISTENER_FD`.

It keeps only the newest picture, and sends a tab nothing until that tab has drawn its last update.
"""

import asyncio
import contextlib
import gc
import logging
import math
import select
import socket
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import msgspec
from bokeh.document import Document
from msgspec.structs import replace
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from testbed.protocol.live import Control, MoveReceiver, Picture, SetPower, ShowCurve
from testbed.report.browser import page
from testbed.report.browser.guard import LoopbackApplication

FRESH_S = 2.0
"""An older picture is not shown as live."""

DETAILS_S = 0.3
"""The lower panels are drawn no more often than this, unless the phase changes."""

FAREWELL_S = 0.4
"""The last picture gets this long to leave for the browsers."""


class Bench:
    """The coordinator as the tabs see it, through its pipe."""

    def __init__(self, pipe: Connection) -> None:
        self.picture: Picture | None = None
        self.tabs: set[Tab] = set()
        self._pipe = pipe
        self._received_s = -math.inf

    @property
    def over(self) -> bool:
        return self.picture is not None and self.picture.phase in ("ended", "failed")

    @property
    def fresh_s(self) -> float:
        """How much longer the picture counts as current."""
        return self._received_s + FRESH_S - time.monotonic()

    async def follow(self) -> None:
        """Pass pictures to the tabs, up to the last."""
        while not self.over:
            try:
                packed = await asyncio.to_thread(self._pipe.recv_bytes)
                self.picture = msgspec.msgpack.decode(packed, type=Picture)
            except (EOFError, OSError):
                if not self.picture:
                    return
                message = "The bench's process ended without giving a reason. See its terminal."
                self.picture = replace(
                    self.picture, phase="failed", message=message, settable=False, nodes=[]
                )
            self._received_s = time.monotonic()
            for tab in self.tabs:
                tab.offer()

    def ask(self, request: str) -> None:
        """Forward a control, given as JSON, if the page offers it. Anything else is dropped."""
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, OSError):
            control: Control = msgspec.json.decode(request, type=Control)
            would_block = not select.select([], [self._pipe], [], 0)[1]
            if self.picture and _offered(control, self.picture) and not would_block:
                self._pipe.send_bytes(msgspec.msgpack.encode(control))


def _offered(control: Control, picture: Picture) -> bool:
    match control if picture.settable else None:
        case ShowCurve(curve):
            return curve in range(len(picture.curves))
        case SetPower(power):
            return power in range(len(picture.powers_db))
        case MoveReceiver(receiver) if picture.room:
            return receiver in range(len(picture.room.receivers_m))
    return False


class Tab:
    """One browser tab's session. At most one update is on its way to it, and the last picture."""

    def __init__(self, bench: Bench, document: Document) -> None:
        self._bench = bench
        self._later: Callable[[Callable[[], None]], object] = document.add_next_tick_callback
        self._sent: Picture | None = None
        self._ready = False
        self._details_s = -math.inf
        self._feed = page.build(document)
        self._feed.on_change("drawn", self._drawn)
        self._feed.on_change("request", lambda attr, old, new: bench.ask(new))
        bench.tabs.add(self)
        document.on_session_destroyed(lambda context: bench.tabs.discard(self))

    def offer(self) -> None:
        if (self._ready or self._bench.over) and self._bench.picture is not self._sent:
            self._ready = False
            self._later(self._send)

    def _drawn(self, attr: str, old: int, new: int) -> None:
        self._ready = True
        self.offer()

    def _send(self) -> None:
        if picture := self._bench.picture:
            now_s, same_phase = time.monotonic(), self._sent and self._sent.phase == picture.phase
            if details := not same_phase or now_s > self._details_s + DETAILS_S:
                self._details_s = now_s
            self._sent = picture
            self._feed.update(shown=page.update(picture, self._bench.fresh_s, details))


async def serve(pipe: Connection, listener: socket.socket) -> None:
    bench = Bench(pipe)

    def open_tab(document: Document) -> None:
        Tab(bench, document)

    application = LoopbackApplication(open_tab)
    application.initialize(IOLoop.current())
    application.start()
    listener.setblocking(False)
    HTTPServer(application).add_socket(listener)
    await bench.follow()
    await asyncio.sleep(FAREWELL_S)


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR, format="The live page: %(message)s")
    gc.freeze()  # Bokeh collects garbage whenever it frees a session, and all tabs wait for that.
    asyncio.run(serve(Connection(int(sys.argv[1])), socket.socket(fileno=int(sys.argv[2]))))

"""Bokeh's web application, closed to every page but its own."""

import re
from collections.abc import Callable
from typing import Any

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.tornado import BokehTornado
from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.web import ErrorHandler, OutputTransform

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_PATHS = re.compile(r"/|/ws|/static/js/bokeh(\.min)?\.js")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; "
    "frame-ancestors 'none'",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def _allowed(request: HTTPServerRequest) -> bool:
    """Any port will do, since an SSH tunnel may change it, but the origin's must be the same.

    A site that points its own name at 127.0.0.1 still sends that name as the Host.
    """
    headers = request.headers
    host = headers.get("Host", "")
    origin = headers.get("Origin", None if request.path == "/ws" else f"http://{host}")
    ours = headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    return bool(
        _LOOPBACK.fullmatch(host)
        and _PATHS.fullmatch(request.path)
        and origin == f"http://{host}"
        and (ours or headers.get("Sec-Fetch-Dest") == "document")  # A link to the page works.
    )


class _Headers(OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers.update(_HEADERS)
        headers.pop("Access-Control-Allow-Origin", None)
        return status_code, headers, chunk


class LoopbackApplication(BokehTornado):
    def __init__(self, open_tab: Callable[[Document], None]) -> None:
        super().__init__(
            open_tab,
            extra_websocket_origins=["*"],  # `_allowed` is stricter than Bokeh's list can be.
            websocket_max_message_size_bytes=2**16,
            check_unused_sessions_milliseconds=2000,
            unused_session_lifetime_milliseconds=5000,
            transforms=[_Headers],
        )

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        if _allowed(request):
            return super().find_handler(request, **kwargs)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Bokeh's core alone, from this server. Without MathJax, no text can be read as TeX."""
        return Resources(mode="server", root_url="/", components=["bokeh"], log_level="warn")

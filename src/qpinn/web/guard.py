"""Refuse every request that does not come from the user's own tabs of the app.

Other computers cannot reach a loopback address, but other users of this computer can: the token stops them. So can any
site that is open in the browser, either under its own host name (DNS rebinding), which the check of the Host header
stops, or under ours, which the check of the Origin header stops.
"""

import secrets
from collections.abc import Mapping

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LOOPBACK = "127.0.0.1"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'; sandbox allow-downloads",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
"""Security headers, each added to any response that does not set it."""


class Guard:
    """ASGI middleware that checks each request's Host, Origin and token.

    The token is in the query string, because a cookie would also be sent to every other port of this computer.
    """

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self._app, self._token = app, token.encode()
        self._hosts = [name + f":{port}" * (port != 80) for name in (LOOPBACK, "localhost")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = HTTPConnection(scope)
        refusal = self._refusal(request.headers, request.query_params.get("token", ""))
        await (PlainTextResponse(refusal, 403) if refusal else self._app)(scope, receive, send_with_headers)

    def _refusal(self, headers: Mapping[str, str], token: str) -> str | None:
        if (host := headers.get("host")) not in self._hosts:
            return f"qpinn answers only at {self._hosts[0]}."
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return "qpinn answers only its own page."
        if not secrets.compare_digest(token.encode(errors="replace"), self._token):
            return "Open the whole address that qpinn serve printed. Its token is new each time that it starts."
        return None

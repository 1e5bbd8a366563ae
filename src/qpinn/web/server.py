"""Serve the app with Uvicorn, on the loopback address only."""

import secrets
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import uvicorn

from qpinn.errors import InputError
from qpinn.web.app import App
from qpinn.web.guard import LOOPBACK, Guard
from qpinn.web.workers import preload
from qpinn.web.workspace import ANSWERS, Workspace

USUAL_PORT = 8642
# The modules imported once for all workers: their own, and those that a plan would import on first use.
_PRELOADED = (ANSWERS, "qpinn.reports.plan", "qpinn.solving.methods.endogenous.marcher")


def serve(folder: Path, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve the app until a signal stops it. `announce` is called with the URL once it can be opened."""
    with _listen(port) as listener:
        port, token, workspace = listener.getsockname()[1], secrets.token_urlsafe(24), Workspace(folder)
        config = uvicorn.Config(
            Guard(App(workspace).asgi(), port, token),
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            # A log of requests would reveal the token.
            access_log=False,
            log_level="error",
            timeout_graceful_shutdown=2,
        )
        # Uvicorn raises the signal again when it has stopped, which by default would skip the clean-up below.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
        try:
            preload(_PRELOADED)
            announce(f"http://{LOOPBACK}:{port}/?token={token}")
            uvicorn.Server(config).run([listener])
        finally:
            workspace.close()


def _listen(port: int | None) -> socket.socket:
    """Listen on `port`. If that is None, use `USUAL_PORT` if it is free, and otherwise any free port."""
    if port is None:
        with suppress(OSError):
            return socket.create_server((LOOPBACK, USUAL_PORT))
    try:
        return socket.create_server((LOOPBACK, port or 0))
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(f"--port: {port} cannot be used ({cause}). Choose another, or 0 for any free one.") from None

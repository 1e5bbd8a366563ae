"""The app's HTTP routes. Most read a request, act on the workspace, and respond with the state of the work."""

import json
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from qpinn import limits
from qpinn.catalogue import descriptions
from qpinn.errors import InputError, choose
from qpinn.reports import rendering
from qpinn.web.folder import DELETED, MissingWorkError
from qpinn.web.tasks import TASKS
from qpinn.web.view import TEMPLATES, View, rendered
from qpinn.web.work import Work
from qpinn.web.workspace import Workspace

_SCRIPTS = [TEMPLATES / f"{name}.js" for name in ("server", "fields", "editor", "edits", "work", "home")]
_POLICY = (
    "default-src 'none'; script-src 'self' {}; style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class App:
    """The request handlers.

    Each is called with the request and its body, in a thread that holds the workspace's lock. If the route names a
    piece of work, the `Work` is passed first. If such a handler returns a dict or None, the response is the work's
    state merged with that dict.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    def asgi(self) -> Starlette:
        routes: list[tuple[str, str, Callable[..., Any]]] = [
            ("GET", "/", self.page),
            ("GET", "/plotly.js", self.plotly),
            ("GET", "/works", self.works),
            ("POST", "/works", self.create),
            ("GET", "/works/{work}", lambda *_: None),
            ("PATCH", "/works/{work}", self.change),
            ("DELETE", "/works/{work}", self.delete),
            ("POST", "/works/{work}/{action}", self.act),
            ("PUT", "/works/{work}/data", self.upload),
            ("DELETE", "/works/{work}/data", lambda work, request, _: work.remove_file(_name_in(request))),
            ("GET", "/works/{work}/panes/{pane}", self.pane),
            ("GET", "/works/{work}/downloads/{name}", self.download),
        ]
        return Starlette(
            routes=[Route(path, self._endpoint(answer), methods=[method]) for method, path, answer in routes],
            exception_handlers=dict.fromkeys(
                (InputError, MissingWorkError, HTTPException, OSError, ClientDisconnect), _error
            ),
        )

    def _endpoint(self, answer: Callable[..., Any]) -> Callable[[Request], Awaitable[Response]]:
        def respond(request: Request, body: bytes) -> Response:
            with self._workspace.lock:
                if "work" not in request.path_params:
                    return answer(request, body)
                found = answer(work := self._workspace.folder.open(request.path_params["work"]), request, body)
                return found if isinstance(found, Response) else _json(self._view(work).state() | (found or {}))

        async def endpoint(request: Request) -> Response:
            most = limits.MAX_UPLOAD_BYTES if request.method == "PUT" else limits.MAX_FORM_BYTES
            return await run_in_threadpool(respond, request, await _body(request, most))

        return endpoint

    def _view(self, work: Work) -> View:
        return View(work, self._workspace.jobs(work))

    def page(self, request: Request, body: bytes) -> Response:
        script = rendering.joined(*rendering.CHART_SCRIPTS, *_SCRIPTS)
        text = rendered(
            "app.html",
            style=rendering.joined(rendering.TEMPLATES / "parts.css", TEMPLATES / "app.css"),
            script=script,
            tasks=TASKS.values(),
            examples=descriptions(),
            folder=self._workspace.folder.path,
            deleted=DELETED,
            limits=limits,
        )
        policy = _POLICY.format(rendering.csp_hash(script.encode()))
        return HTMLResponse(text.encode(errors="replace"), headers={"Content-Security-Policy": policy})

    def plotly(self, request: Request, body: bytes) -> Response:
        # The URL contains the token, so a cached copy is not used after this server stops.
        cached = {"Cache-Control": "private, max-age=86400"}
        return FileResponse(rendering.plotly_file(), headers=cached, media_type="text/javascript; charset=utf-8")

    def works(self, request: Request, body: bytes) -> Response:
        found = [
            {
                "id": work.id,
                "title": work.title,
                "task": work.task.name,
                "changed": datetime.fromtimestamp((work.folder / work.task.file).stat().st_mtime, UTC).isoformat(),
            }
            for work in self._workspace.folder.all()
        ]
        return _json({"works": sorted(found, key=lambda each: each["changed"], reverse=True)})

    def create(self, request: Request, body: bytes) -> Response:
        given = _object(body)
        task = TASKS[choose("task", given.get("task", ""), TASKS)]
        return _json({"id": self._workspace.folder.create(task, str(given.get("example", ""))).id})

    def change(self, work: Work, request: Request, body: bytes) -> dict[str, Any]:
        edits = _object(body)
        if not all(isinstance(each, list) and len(each) == 2 for each in edits.values()):
            raise InputError("Each edit is a list of a field's old value and its new one.")
        return {"refused": work.change(edits)}

    def delete(self, work: Work, request: Request, body: bytes) -> Response:
        self._workspace.delete(work)
        return _json({})

    def act(self, work: Work, request: Request, body: bytes) -> None:
        actions = {
            "solve": self._workspace.solve,
            "cancel": self._workspace.cancel,
            "keep": Work.keep_as_old_plan,
            "return": Work.return_to_old_plan,
            "redo": Work.redo,
        }
        actions[choose("action", request.path_params["action"], actions)](work)

    def upload(self, work: Work, request: Request, body: bytes) -> None:
        if not work.task.uploads:
            raise InputError("Only an allocation takes market files.")
        work.add_file(_name_in(request), body)

    def pane(self, work: Work, request: Request, body: bytes) -> Response:
        """Respond with a pane's HTML and its key, as the work may have changed since the state was last sent."""
        view = self._view(work)
        name = choose("pane", request.path_params["pane"], keys := view.state()["panes"])
        return _json({"key": keys[name], "html": view.pane(name)})

    def download(self, work: Work, request: Request, body: bytes) -> Response:
        headers = {"Content-Disposition": "attachment"}
        return Response(
            work.download(request.path_params["name"]), headers=headers, media_type="application/octet-stream"
        )


async def _body(request: Request, most: int) -> bytes:
    too_large = HTTPException(413, f"That is larger than the limit of {most / 1e6:g} MB. Use the command line for it.")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise too_large
    return bytes(body)


def _object(body: bytes) -> dict[str, Any]:
    try:
        found = json.loads(body)
    except (ValueError, RecursionError):
        found = None
    if not isinstance(found, dict):
        raise InputError("The request is not a JSON object.")
    return found


def _name_in(request: Request) -> str:
    return request.query_params.get("name", "")


def _json(content: Any, status: int = 200) -> Response:
    """A JSON response, escaped to ASCII so that any string can be encoded."""
    return Response(json.dumps(content), status, media_type=JSONResponse.media_type)


def _error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code)
    if isinstance(error, OSError):
        return _json({"error": f"The folder cannot be used ({error.strerror or error})."}, 500)
    return _json({"error": str(error)}, 404 if isinstance(error, MissingWorkError) else 400)

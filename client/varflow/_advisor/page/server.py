"""The page's web server: Starlette's routes, on Uvicorn in a thread."""

import socket
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from varflow._advisor.adviser import Adviser
from varflow._advisor.page import views
from varflow._advisor.page.access import Access, Person, read_users
from varflow._results.reports.page import template
from varflow_api.errors import ServiceError
from varflow_model.errors import InputError, VarflowError
from varflow_runtime.addresses import Address, is_loopback
from varflow_runtime.authentication import load_authentication

_MOST_FORM_BYTES = 1_000_000
_VIEWS = {"/": "now", "/try": "try", "/history": "history"}
_ACTIONS = "/accept", "/reject", "/lock", "/unlock"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
        "img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class PageSettings(NamedTuple):
    listen: Address
    users: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    host_names: Sequence[str] = ()
    insecure: bool = False


class _Pages:
    def __init__(self, adviser: Adviser, access: Access) -> None:
        self._adviser, self._access = adviser, access
        self._drawing = threading.Lock()  # Matplotlib's settings are shared by all threads.

    async def answer(self, request: Request) -> Response:
        response = await self._guarded(request)
        response.headers.update(_HEADERS)
        return response

    async def _guarded(self, request: Request) -> Response:
        access, path = self._access, request.scope["path"]
        if not access.knows_host(request.headers.get("host", "")):
            return PlainTextResponse(
                "This page is not served under that name: see --host-name.", 400
            )
        if (person := access.person(request.headers.get("authorization", ""))) is None:
            asking = {"WWW-Authenticate": 'Basic realm="varflow", charset="UTF-8"'}
            return PlainTextResponse("Give your name, and your token as the password.", 401, asking)
        if request.method != "POST":
            return await run_in_threadpool(self._show, path, person, dict(request.query_params))
        body = b""
        async for part in request.stream():
            if len(body := body + part) > _MOST_FORM_BYTES:
                return PlainTextResponse("The form is too large.", 413)
        form = dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))
        if not access.is_own_form(person, form.get("token", ""), request.headers):
            return PlainTextResponse("This form is not the page's own. Load the page again.", 403)
        if not person.may_decide:
            return PlainTextResponse("You may view the advice, but not decide on it.", 403)
        return await run_in_threadpool(self._act, path, person, form)

    def _show(
        self, path: str, person: Person, form: Mapping[str, str], refusal: str = "", code: int = 200
    ) -> Response:
        if path == "/console.js":
            script = resources.files(__package__).joinpath("console.js").read_text("utf-8")
            return Response(script, media_type="text/javascript")
        adviser = self._adviser
        shown = {"status": views.status(adviser), "token": self._access.form_token(person)}
        if path == "/status":
            return HTMLResponse(template("status.html.j2").render(shown))
        view, now = _VIEWS[path], adviser._now
        try:
            if view == "history":
                shown |= views.history_view(adviser)
            elif now:
                shown |= (
                    views.try_view(adviser, now, form)
                    if view == "try"
                    else views.now_view(adviser, now)
                )
        except VarflowError as error:
            refusal, code = str(error), 503
        with self._drawing:
            page = template("console.html.j2").render(
                shown, view=view, person=person, advice=now and now.advice, refusal=refusal
            )
        return HTMLResponse(page, code)

    def _act(self, path: str, person: Person, form: Mapping[str, str]) -> Response:
        adviser, by, reason = (
            self._adviser,
            person.name or form.get("by", ""),
            form.get("reason", ""),
        )
        given = form.get("advice", "")
        number = int(given) if given.isdecimal() and len(given) < 18 else -1
        try:
            if path == "/accept":
                settings = views.selection(adviser._situation(number), form)
                adviser.accept(number, settings, by=by, reason=reason)
            elif path == "/reject":
                adviser.reject(number, by=by, reason=reason)
            else:
                adviser.lock(form.get("control", ""), path == "/lock", by=by, reason=reason)
        except VarflowError as error:
            words = {"by": "your name", "reason": "a reason", "advice": "advice", "settings": ""}
            faults = error.faults if isinstance(error, InputError) else [("", str(error))]
            text = "; ".join(f"{words.get(at, at)} {problem}".strip() for at, problem in faults)
            return self._show("/", person, {}, text, 409 if isinstance(error, InputError) else 503)
        return RedirectResponse("/" if path in ("/accept", "/reject") else "/try", 303)


@contextmanager
def serving(adviser: Adviser, settings: PageSettings) -> Iterator[str]:
    """Serve the page until the block ends. It gives the page's URL."""
    listen, is_local = settings.listen, is_loopback(settings.listen)
    try:
        tls = load_authentication(tls_cert=settings.tls_cert, tls_key=settings.tls_key).tls
    except InputError as error:
        raise error.renamed(lambda name: f"--{name}".replace("_", "-")) from None
    if not (is_local or settings.insecure or (tls and settings.users)):
        needed = "give --tls-cert, --tls-key and --users, or else --insecure"
        raise InputError("--listen", f"other machines could reach {listen}: {needed}")
    hosts = [listen.host, "localhost", "127.0.0.1", "::1", *settings.host_names]
    hosts += [] if is_local else [socket.gethostname()]
    pages = _Pages(adviser, Access(read_users(settings.users) if settings.users else None, hosts))
    routes = [Route(path, pages.answer) for path in (*_VIEWS, "/status", "/console.js")]
    routes += [Route(path, pages.answer, methods=["POST"]) for path in _ACTIONS]
    config = uvicorn.Config(
        Starlette(routes=routes),
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        lifespan="off",
        limit_concurrency=256,
        timeout_graceful_shutdown=2,
        h11_max_incomplete_event_size=_MOST_FORM_BYTES,
    )
    with _bound(listen) as listener:
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), name="page", daemon=True)
        url = f"{'https' if tls else 'http'}://{listen._replace(port=listener.getsockname()[1])}/"
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join(5)


def _bound(address: Address) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server(address, family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise ServiceError(f"cannot listen on {address}: {cause}") from None

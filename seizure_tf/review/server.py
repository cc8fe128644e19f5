"""A small web server that answers only the person who started it. `review` and `monitor --serve` share it.

Every request needs the token of the printed address, as `?token=` or as a bearer token. A cookie would also
be sent to every other port of the machine. The `Host` header must name this machine, which stops DNS
rebinding, and an `Origin` must be the server's own. The content security policy lets a page reach no other
server.
"""

import base64
import hashlib
import ipaddress
import logging
import os
import secrets
import socket
import threading
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote, urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute
from starlette.types import Message, Receive, Scope, Send

from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import to_json

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"

_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def html_response(document: str, script: str = "") -> Response:
    """A page that may run one inline script, whose text is `script`, and fetch from this server alone."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{_POLICY}; script-src 'sha256-{digest}'"
    return HTMLResponse(document, headers={"Content-Security-Policy": policy})


def json_response(value: Any, status: int = 200) -> Response:
    """NumPy values become plain ones, and NaN becomes null."""
    return Response(to_json(value, indent=None), status, media_type="application/json")


class LocalServer:
    """Serves `routes` from a thread of its own for the length of a `with` block.

    Entering binds the port, or raises `InputError`. Port 0 takes a free one. The paths in `public` need no
    token, so they must reveal nothing. A `SeizureTfError` in a route gives status 400 and `{"error": ...}`.
    """

    def __init__(
        self,
        routes: Sequence[BaseRoute],
        port: int = 0,
        host: str = LOOPBACK,
        public: Collection[str] = (),
        token: str = "",
    ) -> None:
        self.host, self.port, self.token = host, port, token or secrets.token_urlsafe(24)
        self._public = public
        self._app = Starlette(routes=routes, exception_handlers={SeizureTfError: _error, OSError: _error})

    @property
    def url(self) -> str:
        """The address to open, with its token."""
        host = socket.gethostname() if self.host in ("", "0.0.0.0", "::") else self.host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}/?token={quote(self.token)}"

    def __enter__(self) -> Self:
        self._socket = _listen(self.host, self.port)
        address, self.port = self._socket.getsockname()[:2]
        self._is_loopback = ipaddress.ip_address(address).is_loopback
        config = uvicorn.Config(
            self._guard, interface="asgi3", http="h11", ws="none", loop="asyncio", lifespan="off",
            log_config=None, log_level="error", access_log=False, proxy_headers=False, server_header=False,
            timeout_graceful_shutdown=2,
        )  # fmt: skip
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([self._socket],), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._server.should_exit = True
        self._thread.join(5)
        self._socket.close()

    def wait(self) -> None:
        """Block until the server stops, or Ctrl-C raises `KeyboardInterrupt`."""
        while self._thread.is_alive():
            self._thread.join(0.5)

    async def _guard(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        refusal = self._refusal(Request(scope))
        await (PlainTextResponse(refusal, 403) if refusal else self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: Request) -> str | None:
        host = request.headers.get("host", "")
        if not self._is_own(host):
            return "This server does not answer to that host name. Open the address that it printed."
        if request.headers.get("origin", f"http://{host}") != f"http://{host}":
            return "This server does not answer pages of other sites."
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        token = request.query_params.get("token", bearer)
        is_public = request.scope["path"] in self._public
        if is_public or secrets.compare_digest(token.encode(), self.token.encode()):
            return None
        return "The token is missing or old. Open the whole address that the command printed."

    def _is_own(self, host: str) -> bool:
        """Any port passes, since an SSH tunnel may change it."""
        name = ""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            return ipaddress.ip_address(name).is_loopback or not self._is_loopback
        machine = socket.gethostname().lower()
        return name in {"localhost", self.host.lower() or "localhost"} or (
            not self._is_loopback and name in {machine, f"{machine}.local"}
        )


def _listen(host: str, port: int) -> socket.socket:
    where, fix = f"Cannot listen on port {port} of {host}", "Give another port, or 0 for any free one."
    if not 0 <= port <= 65_535:
        raise InputError(f"{where}: ports go up to 65535. {fix}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise InputError(f"{where}: {cause}. {fix}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # else a small answer waits 40 ms
    return listener


def _error(request: Request, error: Exception) -> Response:
    return json_response({"error": str(error)}, 400 if isinstance(error, SeizureTfError) else 500)

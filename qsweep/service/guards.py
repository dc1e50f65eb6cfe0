"""Refuse foreign pages, foreign names, missing tokens and large bodies before any route runs."""

import json
import secrets
import socket
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from fastapi import Request, Response

from qsweep.service.settings import Refusal, Settings, is_loopback

_PUBLIC = ("/", "/page.js", "/page.css", "/plotly.js")
_LATER = {"Retry-After": "5"}
_HEADERS = {
    # Plotly writes its own styles into the page.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' blob: data:; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def refused(refusal: Refusal) -> Response:
    message = ": ".join(filter(None, (refusal.key, refusal.problem)))
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: _LATER, 503: _LATER}.get(refusal.status)
    # As ASCII, since a message may quote any text.
    line = {"line": refusal.line} if refusal.line else {}
    body = json.dumps({"error": message, "key": refusal.key} | line)
    return Response(body, refusal.status, headers, "application/json")


class Guard:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        own = () if is_loopback(settings.host) else (settings.host, socket.gethostname())
        self._names = {each.lower() for each in (*own, *settings.names)}

    async def __call__(
        self, request: Request, route: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        try:
            self._check(request)
        except Refusal as refusal:
            response = refused(refusal)
        else:
            response = await route(request)
        response.headers.update(_HEADERS)
        return response

    def _check(self, request: Request) -> None:
        # A probe knows neither a name nor the token, and learns nothing.
        if request.scope["path"] == "/health":
            return
        host, origin = request.headers.get("host", "").lower(), request.headers.get("origin")
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            name = ""
        # A page elsewhere could otherwise reach this server through a name of its own.
        if "@" in host or not (is_loopback(name) or name in self._names):
            raise Refusal(403, "this is not a name of the server; its operator can add it", "Host")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise Refusal(403, "pages from elsewhere may not use this server", "Origin")
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        given, wanted = (
            f"{scheme.lower()} {token.strip()}".encode(),
            f"bearer {self._settings.token}".encode(),
        )
        if (
            self._settings.token
            and request.scope["path"] not in _PUBLIC
            and not secrets.compare_digest(given, wanted)
        ):
            raise Refusal(401, "send the server's token as Bearer TOKEN", "Authorization")


async def body_of(request: Request, most: int) -> bytes:
    too_large = Refusal(413, f"the limit is {most:,} bytes; use ranges in place of long lists")
    stated = request.headers.get("content-length", "")
    if stated.isdecimal() and int(stated) > most:
        raise too_large
    body = b""
    async for part in request.stream():
        if len(body := body + part) > most:
            raise too_large
    return body

"""What every request passes before its body is read: the token, and the limit on size."""

from __future__ import annotations

import json
from typing import Any

from fastapi import HTTPException
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pmor_parallel.service import tokens
from pmor_parallel.service.settings import MIB
from pmor_parallel.service.store import Store

DESCRIPTION = "/api/openapi.json"
_HEADERS = {
    # The report's figures style themselves inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class AsciiJSON(JSONResponse):
    """A user's text may hold half a surrogate pair, which UTF-8 cannot."""

    def render(self, content: Any) -> bytes:
        return json.dumps(content, allow_nan=False).encode()


class Gate:
    def __init__(self, app: ASGIApp, store: Store, public: tuple[str, ...]) -> None:
        self._app, self._store, self._public = app, store, public

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, path, received = Headers(scope=scope), scope["path"], 0
        limit = self._store.limits.max_upload if path == "/api/uploads" else 1
        too_large = f"The request is over the limit of {limit} MiB. Compress or shrink it."

        async def counting() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > limit * MIB:
                raise HTTPException(413, too_large)
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self._app
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if path not in self._public:
            owner = await run_in_threadpool(tokens.owner_of, self._store.database, token.strip())
            scope.setdefault("state", {})["owner"] = owner
            if owner is None or scheme.lower() != "bearer":
                detail = "The token is missing, wrong or revoked. `pmor serve` prints one."
                app = AsciiJSON({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
            elif int(headers.get("content-length", 0)) > limit * MIB:
                app = AsciiJSON({"detail": too_large}, 413)
        await app(scope, counting, with_headers)

"""Talking to a service, with the standard library alone."""

from __future__ import annotations

import http.client
import json
import secrets
import shutil
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pmor_parallel.core.errors import InputError, PmorError

# How long a server that has answered before may stay away, as for a restart.
_PATIENCE_SECONDS, _TIMEOUT_SECONDS = 300, 120


class Connection:
    """It follows no redirection, which would take the token elsewhere."""

    def __init__(self, url: str, token: str) -> None:
        try:
            self._parts = parts = urlsplit(url)
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid or not url.isascii() or not url.isprintable() or " " in url:
            raise InputError("--server takes an address such as http://127.0.0.1:8000.")
        if parts.fragment or parts.query or "@" in parts.netloc:
            raise InputError(
                "Others can read a command line. Give --server only the address, and put the "
                "token in PMOR_TOKEN or in the file that PMOR_TOKEN_FILE names."
            )
        self.url, self._token, self._has_answered = url, token, False

    def call(self, method: str, path: str, body: Any = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        # The key makes it safe to repeat a request whose answer was lost.
        headers = {"Content-Type": "application/json", "Idempotency-Key": secrets.token_hex(16)}
        return self._exchange(method, path, headers, lambda: data, self._json)

    def upload(self, files: Mapping[str, Path]) -> str:
        boundary = secrets.token_hex(16)
        form = '--{}\r\nContent-Disposition: form-data; name="files"; filename="{}"\r\n\r\n'

        def pieces() -> Iterator[bytes]:
            for name, path in files.items():
                yield form.format(boundary, name.replace('"', '\\"')).encode()
                try:
                    with path.open("rb") as stream:
                        while block := stream.read(1 << 20):
                            yield block
                except OSError as error:
                    raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
                yield b"\r\n"
            yield f"--{boundary}--\r\n".encode()

        headers = {"Content-Type": f"multipart/form-data; boundary={boundary}"}
        return str(self._exchange("POST", "/uploads", headers, pieces, self._json)["id"])

    def download(self, path: str, target: Path, size: int) -> None:
        def save(response: http.client.HTTPResponse) -> None:
            try:
                with target.open("wb") as stream:
                    shutil.copyfileobj(response, stream)
            except (ConnectionError, TimeoutError, ssl.SSLError):
                raise
            except OSError as error:
                raise InputError(f"Cannot write {target.name}: {error.strerror}.") from error
            if target.stat().st_size != size:
                raise ConnectionError("the download was cut short")

        self._exchange("GET", path, {}, lambda: None, save)

    def _exchange(
        self,
        method: str,
        path: str,
        headers: dict[str, str],
        body: Callable[[], Any],
        read: Callable[[http.client.HTTPResponse], Any],
    ) -> Any:
        is_plain = self._parts.scheme == "http"
        kind = http.client.HTTPConnection if is_plain else http.client.HTTPSConnection
        target = f"{self._parts.path.rstrip('/')}/api{path}"
        headers = {**headers, "Authorization": f"Bearer {self._token}"}
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                with closing(kind(self._parts.netloc, timeout=_TIMEOUT_SECONDS)) as connection:
                    connection.request(method, target, body(), headers)
                    response = connection.getresponse()
                    if response.status in (502, 503, 504):  # from a proxy in front of it
                        raise ConnectionError(response.reason)
                    self._has_answered = True
                    if response.status >= 300:
                        raise self._refusal(response)
                    return read(response)
            except (OSError, http.client.HTTPException) as error:
                if not self._has_answered or time.monotonic() > deadline:
                    raise InputError(
                        f"{self.url} does not answer ({error}). Check the address, and that "
                        "`pmor serve` runs there."
                    ) from error
                time.sleep(0.5)

    def _json(self, response: http.client.HTTPResponse) -> Any:
        try:
            return None if response.status == 204 else json.loads(response.read())
        except ValueError as error:
            raise InputError(
                f"{self.url} answers {response.status} {response.reason}, and not as `pmor serve` "
                "does. Check the address."
            ) from error

    def _refusal(self, response: http.client.HTTPResponse) -> PmorError:
        answer = self._json(response)
        detail = answer.get("detail") if isinstance(answer, dict) else None
        return InputError(f"{self.url} refused: {detail or response.reason}")

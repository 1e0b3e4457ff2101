"""Each owner's uploads and jobs. A folder is whole before its row exists, and goes after it."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pmor_parallel.core.errors import InputError
from pmor_parallel.service.database import Database
from pmor_parallel.service.folder import Ending, JobFolder
from pmor_parallel.service.request import OUT, UPLOAD, job_of
from pmor_parallel.service.settings import MIB, MOST_UPLOADS, UPLOAD_SECONDS, Limits


class Refusal(InputError):
    """A request that is refused with this HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Store:
    def __init__(self, database: Database, limits: Limits) -> None:
        self.database, self.limits = database, limits

    @contextmanager
    def new_upload(self, owner: int) -> Iterator[Path]:
        """The folder to fill, whose name is the upload's id."""
        if len(self.database.run("SELECT 1 FROM uploads WHERE owner = ?", owner)) >= MOST_UPLOADS:
            raise Refusal(
                429, f"This token has {MOST_UPLOADS} uploads. Delete some; each goes after a day."
            )
        with self._new_folder("uploads") as path:
            yield path
            self.database.run("INSERT INTO uploads VALUES (?, ?, ?)", path.name, owner, time.time())

    def delete_upload(self, owner: int, upload: str) -> None:
        with self.database.lock:
            path = self._upload(owner, upload)
            self.database.run("DELETE FROM uploads WHERE id = ?", upload)
        shutil.rmtree(path, ignore_errors=True)

    @contextmanager
    def prepared(self, kind: str, owner: int, request: dict[str, Any]) -> Iterator[JobFolder]:
        """A new folder with the request's files, which is removed if the block fails."""
        job_of(request, self.limits.max_unpacked * MIB)
        with self._new_folder(kind) as path:
            if request["upload"] is not None:
                with self.database.lock:
                    source = self._upload(owner, request["upload"])
                    if not (source / request["model"]).exists():
                        raise InputError(f"The upload has no {request['model']!r}. Check the name.")
                    shutil.copytree(source, path / UPLOAD, copy_function=_link_or_copy)
            yield JobFolder(path)

    def submit(self, owner: int, request: dict[str, Any], key: str | None) -> sqlite3.Row:
        run, text = self.database.run, json.dumps(request, sort_keys=True)
        with self.database.lock:
            if earlier := run("SELECT * FROM jobs WHERE owner = ? AND key = ?", owner, key):
                if earlier[0]["request"] != text:
                    raise Refusal(409, "That Idempotency-Key came with another job. Use a new one.")
                return earlier[0]
            if request["ranks"] > (cores := self.limits.cores):
                raise InputError(f"The service has {cores} cores. Ask for at most as many ranks.")
            if len(run("SELECT 1 FROM jobs WHERE state = 'queued'")) >= self.limits.max_queue:
                raise Refusal(
                    429, f"The queue is full, with {self.limits.max_queue} jobs. Try again later."
                )
            with self.prepared("jobs", owner, request) as folder:
                name = request["model"] or _listed(folder.path / UPLOAD)
                run(
                    "INSERT INTO jobs (id, owner, key, name, request, created) "
                    "VALUES (?, ?, ?, ?, ?, ?)",
                    *(folder.path.name, owner, key, name, text, time.time()),
                )
            return self.job(owner, folder.path.name)

    def job(self, owner: int, job: str) -> sqlite3.Row:
        """Another owner's is not told from one that does not exist."""
        if rows := self.database.run("SELECT * FROM jobs WHERE owner = ? AND id = ?", owner, job):
            return rows[0]
        raise Refusal(404, "This token has no such job. GET /api/jobs lists those it has.")

    def jobs(self, owner: int, limit: int, offset: int) -> list[sqlite3.Row]:
        statement = "SELECT * FROM jobs WHERE owner = ? ORDER BY position DESC LIMIT ? OFFSET ?"
        return self.database.run(statement, owner, limit, offset)

    def folder_of(self, job: sqlite3.Row) -> JobFolder:
        return JobFolder(self.database.folder / "jobs" / job["id"])

    def cancel(self, owner: int, job: str) -> sqlite3.Row:
        with self.database.lock:
            if (row := self.job(owner, job))["state"] == "queued":
                self.end(row, Ending("cancelled"))
            elif row["state"] == "running":
                self.database.run("UPDATE jobs SET cancelling = 1 WHERE id = ?", job)
            return self.job(owner, job)

    def end(self, job: sqlite3.Row, ending: Ending) -> None:
        self.database.run(
            "UPDATE jobs SET state = ?, exit_code = ?, message = ?, ended = ? WHERE id = ?",
            *(*ending, time.time(), job["id"]),
        )
        for name in (UPLOAD, f"{OUT}.checkpoint"):
            shutil.rmtree(self.folder_of(job).path / name, ignore_errors=True)

    def delete(self, owner: int, job: str) -> None:
        with self.database.lock:
            if (row := self.job(owner, job))["state"] == "running":
                raise Refusal(
                    409, "The job is running. Cancel it, and delete it once it has ended."
                )
            self.database.run("DELETE FROM jobs WHERE id = ?", job)
        shutil.rmtree(self.folder_of(row).path, ignore_errors=True)

    def remove_old_uploads(self) -> None:
        statement = "SELECT owner, id FROM uploads WHERE created < ?"
        with self.database.lock:
            for owner, upload in self.database.run(statement, time.time() - UPLOAD_SECONDS):
                self.delete_upload(owner, upload)

    def remove_leftovers(self) -> None:
        """What a crash left without a row. Call it before any request is served."""
        rows = self.database.run("SELECT id FROM jobs UNION SELECT id FROM uploads")
        known = {row[0] for row in rows}
        for kind in ("uploads", "inspections", "jobs"):
            for path in self.database.folder.glob(f"{kind}/{'[0-9a-f]' * 16}"):
                folder = JobFolder(path)
                # A job that has run lost its row with the database, and its result is precious.
                if path.name not in known and not (kind == "jobs" and folder.order()):
                    shutil.rmtree(path, ignore_errors=True)

    def _upload(self, owner: int, upload: str) -> Path:
        if not self.database.run("SELECT 1 FROM uploads WHERE owner = ? AND id = ?", owner, upload):
            raise Refusal(404, "This token has no such upload. They last a day: upload it again.")
        return self.database.folder / "uploads" / upload

    @contextmanager
    def _new_folder(self, kind: str) -> Iterator[Path]:
        (self.database.folder / kind).mkdir(mode=0o700, exist_ok=True)
        (path := self.database.folder / kind / secrets.token_hex(8)).mkdir()
        try:
            yield path
        except BaseException:
            shutil.rmtree(path, ignore_errors=True)
            raise


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _listed(folder: Path) -> str:
    names = sorted(os.listdir(folder))
    return ", ".join(names[:4]) + ", …" * (len(names) > 4)

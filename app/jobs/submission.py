"""Accepting a fit: its row, its inline tables and its place in the queue are written in one transaction."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass

import sqlalchemy as sa
from pydantic_core import to_json

from app.jobs.dataset_packing import pack_dataset
from app.jobs.queues import Queue
from app.kinds.requests import FitRequest
from app.problems import ProblemError
from app.settings import Settings
from app.store import datasets, fits
from app.store.database import Database, lock
from app.store.datasets import NewDataset
from app.store.fits import NewFit
from app.store.rows import Record, new_id, refuse_latest
from app.tabular.reading import read_inline


@dataclass(frozen=True)
class Submission:
    workspace: str
    by: str
    kind: str
    request: FitRequest
    idempotency_key: str | None = None
    confirm: Callable[[sa.Connection], None] = lambda connection: None  # raises if it may no longer be stored


@dataclass(frozen=True)
class Accepted:
    fit: Record
    rows: int | None  # in all of its tables; None if an earlier request with the same key made the fit


def submit(database: Database, queue: Queue, settings: Settings, submission: Submission) -> Accepted:
    workspace, request, key = submission.workspace, submission.request, submission.idempotency_key
    inline = {
        field: pack_dataset(read_inline(source.data, settings), to_json(source.data), inline=True)
        for field, source in request.sources().items()
        if source.data is not None
    }
    fingerprint = _fingerprint(submission, inline) if key else None
    with database.write() as connection:
        lock(connection, workspace)
        if key and (earlier := fits.with_idempotency_key(connection, workspace, key)):
            if earlier["request_hash"] != fingerprint:
                detail = f"This Idempotency-Key made fit {earlier['id']} from another request. Use a new key."
                raise ProblemError(422, "idempotency_key_reused", detail)
            return Accepted(fits.get(connection, workspace, earlier["id"]), None)
        _require_room(connection, workspace, settings.max_queued_fits)

        rows = 0
        for used in request.fits_used():
            refuse_latest(used)
            fits.succeeded(connection, workspace, used)
        for field, source in request.sources().items():
            added = datasets.add(connection, workspace, inline[field]) if field in inline else None
            dataset = datasets.get(connection, workspace, added or str(source.dataset))
            source.data, source.dataset = None, dataset["id"]
            rows += dataset["rows"]
        fit = new_fit(new_id(), submission.kind, request, submission.by, key, fingerprint)
        fits.add(connection, workspace, fit)
        queue.add(connection, fit.id)
        submission.confirm(connection)
        return Accepted(fits.get(connection, workspace, fit.id), rows)


def new_fit(
    fit_id: str, kind: str, request: FitRequest, by: str, key: str | None = None, fingerprint: str | None = None
) -> NewFit:
    """Describe a fit whose tables are all stored."""
    tables = {field: str(source.dataset) for field, source in request.sources().items()}
    return NewFit(fit_id, kind, request.name, by, request.settings(), tables, key, fingerprint)


def _fingerprint(submission: Submission, inline: dict[str, NewDataset]) -> str:
    tables = {
        f: inline[f].sha256 if f in inline else source.dataset for f, source in submission.request.sources().items()
    }
    described = [submission.kind, submission.request.settings(), tables]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def _require_room(connection: sa.Connection, workspace: str, most: int) -> None:
    if fits.count_unfinished(connection, workspace) >= most:
        detail = f"The workspace has {most:,} unfinished fits. Wait, cancel some, or raise CREDENCE_MAX_QUEUED_FITS."
        raise ProblemError(429, "queue_full", detail, retry_after=5)

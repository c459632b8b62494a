"""The job table as its workers see it. Each change of status is one guarded update, so a fit ends exactly once."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from app import __version__
from app.store import rows
from app.store.database import now
from app.store.fits import UNFINISHED, status
from app.store.rows import Record
from app.store.schema import FORMAT_VERSION, fit_chunks, fit_times, fits

TIME_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 3600.0)  # stored by position


@dataclass(frozen=True)
class Claim:
    """The right to run a fit. It lapses when the fit is cancelled, deleted or given to another worker."""

    fit_id: str
    workspace: str
    token: str
    attempt: int

    @property
    def holds(self) -> sa.ColumnElement[bool]:
        return sa.and_(fits.c.id == self.fit_id, fits.c.claim == self.token, fits.c.status == "running")


def oldest_queued(connection: sa.Connection) -> str | None:
    query = sa.select(fits.c.id).where(fits.c.status == "queued").order_by(fits.c.created_at).limit(1)
    identifier: str | None = connection.scalar(query)
    return identifier


def take(connection: sa.Connection, fit_id: str, token: str) -> Claim | None:
    started = now(connection)
    taken = connection.execute(
        fits.update()
        .where(fits.c.id == fit_id, fits.c.status == "queued")
        .values(status="running", claim=token, attempts=fits.c.attempts + 1, started_at=started, heartbeat_at=started)
        .values(version=__version__, format_version=FORMAT_VERSION)
        .returning(fits.c.workspace, fits.c.attempts)
    ).first()
    return Claim(fit_id, taken.workspace, token, taken.attempts) if taken else None


def beat(connection: sa.Connection, claim: Claim, progress: float) -> bool:
    """Show that the fit's worker is alive. Return whether the claim still holds."""
    update = fits.update().where(claim.holds).values(heartbeat_at=now(connection), progress=progress)
    return connection.execute(update).rowcount == 1


def running(connection: sa.Connection) -> list[tuple[Claim, timedelta]]:
    """Return every claim, with the time since its last heartbeat."""
    columns = (fits.c.id, fits.c.workspace, fits.c.claim, fits.c.attempts, fits.c.heartbeat_at)
    found = connection.execute(sa.select(*columns).where(fits.c.status == "running")).all()
    present = now(connection)
    return [(Claim(row.id, row.workspace, row.claim, row.attempts), present - row.heartbeat_at) for row in found]


def give_back(connection: sa.Connection, claim: Claim, *, counted: bool) -> bool:
    """Queue the fit again. An attempt that ended through no fault of the fit is not `counted`."""
    attempts = claim.attempt if counted else claim.attempt - 1
    update = fits.update().where(claim.holds).values(status="queued", claim=None, progress=0.0, attempts=attempts)
    return connection.execute(update).rowcount == 1


def succeed(connection: sa.Connection, claim: Claim, result: Record, contents: Mapping[str, bytes]) -> bool:
    if not _finish(connection, claim.holds, status="succeeded", progress=1.0, result=result):
        return False
    rows.write_contents(connection, fit_chunks, claim.fit_id, contents)
    return True


def fail(connection: sa.Connection, claim: Claim, problem: Record) -> bool:
    return _finish(connection, claim.holds, status="failed", error=problem)


def cancel(connection: sa.Connection, workspace: str, fit_id: str) -> bool:
    """Return whether it was this call that cancelled the fit."""
    rows.refuse_latest(fit_id)
    status(connection, workspace, fit_id)
    done = _finish(connection, sa.and_(fits.c.id == fit_id, fits.c.status.in_(UNFINISHED)), status="cancelled")
    if (ended := status(connection, workspace, fit_id)["status"]) != "cancelled":
        raise rows.conflict("fit_finished", f"The fit has already {ended}, so there is nothing to cancel.")
    return done


def queue_depth(connection: sa.Connection) -> dict[str, int]:
    query = sa.select(fits.c.status, sa.func.count()).where(fits.c.status.in_(UNFINISHED)).group_by(fits.c.status)
    return dict.fromkeys(UNFINISHED, 0) | {row[0]: row[1] for row in connection.execute(query)}


def time_totals(connection: sa.Connection) -> list[Record]:
    keys = (fit_times.c.kind, fit_times.c.status, fit_times.c.bucket)
    totals = (sa.func.sum(fit_times.c.fits).label("fits"), sa.func.sum(fit_times.c.seconds).label("seconds"))
    return rows.records(connection, sa.select(*keys, *totals).group_by(*keys))


def _finish(connection: sa.Connection, which: sa.ColumnElement[bool], **outcome: Any) -> bool:
    finished = now(connection)
    update = fits.update().where(which).values(finished_at=finished, claim=None, **outcome)
    fit = connection.execute(update.returning(fits.c.workspace, fits.c.kind, fits.c.started_at)).first()
    if fit is None:
        return False
    seconds = (finished - (fit.started_at or finished)).total_seconds()
    key = {"workspace": fit.workspace, "kind": fit.kind, "status": outcome["status"]}
    key["bucket"] = bisect_left(TIME_BUCKETS, seconds)
    insert = postgresql.insert(fit_times) if connection.dialect.name == "postgresql" else sqlite.insert(fit_times)
    added = {"fits": fit_times.c.fits + 1, "seconds": fit_times.c.seconds + seconds}
    connection.execute(
        insert.values(**key, fits=1, seconds=seconds).on_conflict_do_update(index_elements=list(key), set_=added)
    )
    return True

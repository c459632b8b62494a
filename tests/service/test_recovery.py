"""When a worker may take another's fit. The clock is the test's, so nothing here waits."""

import types
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa

from app.jobs import runner
from app.jobs.queues import open_queue
from app.settings import Settings
from app.store import claims, fits
from app.store.database import UnavailableError
from app.store.migrate import migrate
from app.store.rows import new_id
from app.store.schema import fits as fit_rows
from tests.deployment import eventually
from tests.service.portfolios import on_sqlite

LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)


def claimed_by(database, token, silent_since):
    migrate(database)
    with database.write() as connection:
        fits.add(connection, "default", fits.NewFit(fit_id := new_id(), "simulation", None, "test", {}, {}))
        claims.take(connection, fit_id, token)
        connection.execute(fit_rows.update().where(fit_rows.c.id == fit_id).values(heartbeat_at=silent_since))
    return fit_id


def test_silence_counts_only_while_the_database_could_hear_a_heartbeat(deployment, monkeypatch):
    database, clock = deployment.database, types.SimpleNamespace()
    claimed_by(database, "another-machine 1 token", LONG_AGO)
    watcher = runner.Runner(database, open_queue(database), Settings(stalled_seconds=20))
    monkeypatch.setattr(runner, "time", clock)

    def status_at(seconds):
        clock.monotonic = lambda: seconds
        watcher.recover()
        return deployment.sql("SELECT status FROM fits")[0][0]

    def away():
        raise UnavailableError

    assert status_at(0) == "running"
    with monkeypatch.context() as outage:
        outage.setattr(database, "read", away)
        with pytest.raises(UnavailableError):
            status_at(10)
    assert [status_at(seconds) for seconds in (100, 119, 121)] == ["running", "running", "queued"]


@on_sqlite
def test_silence_during_a_long_sqlite_write_does_not_count(deployment, monkeypatch):
    database, clock = deployment.database, types.SimpleNamespace(monotonic=lambda: 0)
    claimed_by(database, "another-process 1 token", LONG_AGO)
    watcher = runner.Runner(database, open_queue(database), Settings(stalled_seconds=20))
    monkeypatch.setattr(runner, "time", clock)
    watcher.recover()
    begun = []
    sa.event.listen(database.engine, "before_cursor_execute", lambda *call: begun.append(call[2]))
    with ThreadPoolExecutor() as threads:
        with database.write():
            clock.monotonic = lambda: 25
            looking = threads.submit(watcher.recover)
            eventually(lambda: begun.count("BEGIN IMMEDIATE") == 2, "the watcher waits to write")
            clock.monotonic = lambda: 30
        looking.result()
    assert deployment.sql("SELECT status FROM fits") == [("running",)]


@on_sqlite
def test_a_missing_process_counts_only_on_this_machine_and_once_its_fit_is_silent(deployment, monkeypatch):
    database, gone = deployment.database, 2**31 - 1
    with monkeypatch.context() as twin:  # The same host name, and the same number for its first namespace.
        twin.setattr(runner.Path, "read_text", lambda path: "another boot")
        twin.setattr(runner.psutil, "boot_time", lambda: 0)
        other_machine = runner._machine()
    expected = {
        claimed_by(database, f"{other_machine} {gone} a", LONG_AGO): "running",
        claimed_by(database, f"{runner._machine()} {gone} b", datetime.now(UTC) + timedelta(hours=1)): "running",
        claimed_by(database, f"{runner._machine()} {gone} c", LONG_AGO): "queued",
    }
    runner.Runner(database, open_queue(database), Settings(stalled_seconds=3600)).recover()
    assert dict(deployment.sql("SELECT id, status FROM fits")) == expected

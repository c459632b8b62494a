"""When a worker may take another's fit. The clock is the test's, so nothing here waits."""

import types
from datetime import UTC, datetime

import pytest

from app.jobs import runner
from app.jobs.queues import open_queue
from app.settings import Settings
from app.store import claims, fits
from app.store.database import UnavailableError
from app.store.migrate import migrate
from app.store.rows import new_id
from app.store.schema import fits as fit_rows


def test_silence_counts_only_while_the_database_could_hear_a_heartbeat(deployment, monkeypatch):
    database, fit_id, clock = deployment.database, new_id(), types.SimpleNamespace()
    migrate(database)
    with database.write() as connection:
        fits.add(connection, "default", fits.NewFit(fit_id, "simulation", None, "test", {}, {}))
        claims.take(connection, fit_id, "another-machine 1 token")
        connection.execute(fit_rows.update().values(heartbeat_at=datetime(2000, 1, 1, tzinfo=UTC)))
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

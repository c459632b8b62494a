"""Running one fit: claim it, watch its process, and leave its row in a true state whatever happens."""

import contextlib
import math
import os
import secrets
import socket
import threading
import time
from datetime import timedelta
from pathlib import Path

import psutil

from app.jobs.execution import out_of_memory
from app.jobs.processes import FitProcess, ProcessPool
from app.jobs.queues import Queue
from app.logs import log
from app.problems import ProblemError
from app.settings import Settings
from app.store import claims
from app.store.claims import Claim
from app.store.database import Database, UnavailableError

_WATCH_SECONDS = 0.1
_HEARTBEAT_SECONDS = 0.5
_MISSED_BEATS = 3  # Copies of one virtual machine look alike in every way, so a fit that beats is never taken.


class Runner:
    def __init__(self, database: Database, queue: Queue, settings: Settings) -> None:
        self._database, self._queue, self._settings = database, queue, settings
        self._pool = ProcessPool(settings)
        self._tokens: set[str] = set()
        self._give_up_at = self._listening_since = math.inf
        self.draining = threading.Event()

    def run(self, fit_id: str) -> None:
        """Run a fit, unless it is no longer queued."""
        token = f"{_machine()} {os.getpid()} {secrets.token_hex(8)}"
        self._tokens.add(token)
        try:
            with self._database.write() as connection:
                claim = claims.take(connection, fit_id, token)
            if claim:
                started = time.monotonic()
                ending = self._run_claimed(claim)
                log("info", "fit_ended", fit=fit_id, ending=ending, seconds=round(time.monotonic() - started, 3))
        finally:
            self._tokens.discard(token)

    def recover(self) -> None:
        """Queue again the fits whose workers have died."""
        asked = time.monotonic()
        try:
            with self._database.read() as connection:
                running = self._of_others(claims.running(connection))
            if running and not self._database.is_postgresql:
                # A long write holds up SQLite's heartbeats but not its readers, so look again as a writer.
                with self._database.write() as connection:
                    running = self._of_others(claims.running(connection))
        except UnavailableError:
            self._listening_since = math.inf
            raise
        # Silence counts only while the database could have heard a heartbeat, which it cannot if it is away or hangs.
        answered, stalled = time.monotonic(), self._settings.stalled_seconds
        hung = answered - asked > min(2, stalled / 4)
        self._listening_since = answered if hung else min(self._listening_since, answered)
        for claim, silence in running:
            is_silent = min(silence, answered - self._listening_since) > stalled
            if is_silent or (silence > _MISSED_BEATS * _HEARTBEAT_SECONDS and _has_died_here(claim.token)):
                log("warning", "fit_recovered", fit=claim.fit_id, attempt=claim.attempt)
                self._retry(claim, counted=True)

    def drain(self, seconds: float) -> None:
        """Give running fits this long, then hand them back to the queue."""
        self._give_up_at = min(self._give_up_at, time.monotonic() + seconds)
        self.draining.set()

    def close(self) -> None:
        while self._tokens:
            time.sleep(0.05)
        self._pool.close()

    def _of_others(self, running: list[tuple[Claim, timedelta]]) -> list[tuple[Claim, float]]:
        return [(claim, silence.total_seconds()) for claim, silence in running if claim.token not in self._tokens]

    def _run_claimed(self, claim: Claim) -> str:
        process, ending = self._pool.take(), "crashed"
        try:
            with contextlib.suppress(EOFError, OSError):
                process.begin(claim)
                ending = self._watch(claim, process)
        finally:
            if ending == "stored":
                self._pool.put_back(process)
            else:
                process.kill()
        if ending in ("crashed", "interrupted"):
            self._retry(claim, counted=ending == "crashed")
        elif ending in ("time_limit", "memory_limit"):
            self._fail(claim, out_of_memory(self._settings) if ending == "memory_limit" else self._out_of_time())
        return ending

    def _watch(self, claim: Claim, process: FitProcess) -> str:
        started = last_beat = time.monotonic()
        progress = 0.0
        while True:
            message = process.receive(min(_WATCH_SECONDS, self._settings.fit_seconds))
            if isinstance(message, bool):
                return "stored" if message else "interrupted"
            progress, present = message or progress, time.monotonic()
            if present - started > self._settings.fit_seconds:
                return "time_limit"
            if process.memory() > self._settings.fit_memory_bytes:
                return "memory_limit"
            if present > self._give_up_at:
                return "interrupted"
            if present - last_beat > _HEARTBEAT_SECONDS:
                if not self._beat(claim, progress):
                    # The process may have stored the outcome a moment ago, in which case it can be kept.
                    return "stored" if process.receive(_WATCH_SECONDS) is True else "withdrawn"
                last_beat = time.monotonic()

    def _beat(self, claim: Claim, progress: float) -> bool:
        try:
            with self._database.write() as connection:
                return claims.beat(connection, claim, progress)
        except UnavailableError:
            return True

    def _retry(self, claim: Claim, *, counted: bool) -> None:
        if counted and claim.attempt >= self._settings.fit_attempts:
            detail = (
                f"The process that ran this fit died {claim.attempt} times. "
                "The machine may have too little memory for it: see the workers' logs."
            )
            self._fail(claim, ProblemError(422, "fit_crashed", detail))
            return
        with self._database.write() as connection:
            if claims.give_back(connection, claim, counted=counted):
                self._queue.add(connection, claim.fit_id)

    def _fail(self, claim: Claim, problem: ProblemError) -> None:
        with self._database.write() as connection:
            claims.fail(connection, claim, problem.as_dict())

    def _out_of_time(self) -> ProblemError:
        detail = (
            f"The fit ran past its time limit of {self._settings.fit_seconds:g} seconds. "
            "Fit a smaller model or fewer rows, or raise CREDENCE_FIT_SECONDS."
        )
        return ProblemError(422, "time_limit", detail)


def _machine() -> str:
    """Name the set of processes that this one can see.

    Containers may share a host name and a boot, and machines a host name and the number of their first namespace.
    """
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()}/{boot}/{os.readlink('/proc/self/ns/pid')}"
    return f"{socket.gethostname()}/{psutil.boot_time()}"


def _has_died_here(token: str) -> bool:
    """Return whether a claim's worker ran on this machine and is gone, which saves waiting for its silence."""
    machine, pid, _ = token.rsplit(" ", 2)
    return machine == _machine() and not psutil.pid_exists(int(pid))

"""A database of a test's own, with real `credence` processes on it."""

import contextlib
import os
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import httpx
import psutil
import psycopg
import sqlalchemy as sa

from app.settings import Settings
from app.store import keys
from app.store.database import Database
from app.store.migrate import migrate
from tests.environment import require
from tests.service.proxy import Proxy

POSTGRESQL = sa.make_url(os.environ.get("TEST_POSTGRESQL_URL", "postgresql://127.0.0.1:5432/test"))
BACKENDS = ("sqlite", "postgresql")
CREDENCE = Path(sys.executable).with_name("credence")


def eventually(condition, what, seconds=90):
    """Return the condition's first true value. The deadline only ends a test that would otherwise hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting until {what}"
        time.sleep(0.03)
    return value


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _administer(statement):
    with psycopg.connect(POSTGRESQL.render_as_string(False), autocommit=True, connect_timeout=5) as connection:
        connection.execute(statement)


class Process:
    def __init__(self, command, environment, log_path, url=None):
        self.url, self.log_path = url, log_path
        with log_path.open("wb") as log:
            self.popen = subprocess.Popen(command, env=environment, stdout=log, stderr=log, cwd=log_path.parent)

    @property
    def log(self):
        return self.log_path.read_text()

    def ready(self):
        def answers():
            assert self.popen.poll() is None, self.log
            if self.url is None:
                return "worker_started" in self.log
            with contextlib.suppress(httpx.TransportError):
                return self.client().get("/health/ready").is_success

        eventually(answers, "the process is ready")
        return self

    def client(self, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        return httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False, verify=False)

    def family(self):
        own = psutil.Process(self.popen.pid)
        return [own, *own.children(recursive=True)]

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(90)


class Deployment:
    def __init__(self, backend, folder, program=CREDENCE):
        self.folder, self.program, self._processes, self._name = folder, program, [], None
        self._is_migrated = False
        self.wrapper = []  # a command that starts each process
        self.url = sa.make_url(f"sqlite:///{folder}/credence.db")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("CREDENCE_")}
        self.environment |= {"CREDENCE_DATA_DIR": str(folder), "CREDENCE_JOB_SLOTS": "2", "CREDENCE_FIT_NICENESS": "0"}
        self.environment["CREDENCE_QUOTE_TIMEOUT_SECONDS"] = "30"  # A busy machine is no outage.
        if backend == "postgresql":
            self._name = f"credence_test_{uuid.uuid4().hex}"
            try:
                _administer(f"CREATE DATABASE {self._name}")
            except psycopg.OperationalError:
                require(False, f"PostgreSQL does not answer at {POSTGRESQL} (set TEST_POSTGRESQL_URL)")
            self.url = POSTGRESQL.set(database=self._name)
            self.environment["CREDENCE_DATABASE_URL"] = self.url.render_as_string(False)
        self.database = Database(Settings(database_url=self.url.render_as_string(False)), 600)

    def start(self, *arguments, url=None, **settings):
        log_path = self.folder / f"process-{len(self._processes)}.log"
        self._processes.append(Process([*self.wrapper, self.program, *arguments], self._with(settings), log_path, url))
        return self._processes[-1]

    def start_server(self, *options, **settings):
        port = free_port()
        return self.start("serve", "--port", str(port), *options, url=f"http://127.0.0.1:{port}", **settings)

    def serve(self, *options, **settings):
        return self.start_server(*options, **settings).ready()

    def run(self, *arguments, **settings):
        command = [self.program, *map(str, arguments)]
        options = {"capture_output": True, "text": True, "timeout": 120, "cwd": self.folder}
        return subprocess.run(command, env=self._with(settings), check=False, **options)

    def key(self, role="analyst", workspace=None, name=None):
        if not self._is_migrated:
            migrate(self.database)
            self._is_migrated = True
        with self.database.write() as connection:
            return keys.create(connection, workspace or uuid.uuid4().hex, role, name)["key"]

    def sql(self, statement, **values):
        with self.database.write() as connection:
            done = connection.execute(sa.text(statement), values)
            return done.all() if done.returns_rows else None

    @contextlib.contextmanager
    def relayed(self):
        """Give a relay in front of PostgreSQL, whose `url` leads to this database."""
        with contextlib.closing(Proxy(self.url.host, self.url.port or 5432)) as relay:
            # In plain text, so that tests can see the statements.
            url = self.url.set(host="127.0.0.1", port=relay.port).update_query_dict({"sslmode": "disable"})
            relay.url = url.render_as_string(False)
            yield relay

    def close(self):
        for process in self._processes:
            if process.popen.poll() is None:
                for member in process.family():
                    with contextlib.suppress(psutil.Error):
                        member.kill()
            process.popen.wait()
        self.database.close()
        if self._name:
            _administer(f"DROP DATABASE {self._name} WITH (FORCE)")

    def _with(self, settings):
        return self.environment | {f"CREDENCE_{name.upper()}": str(value) for name, value in settings.items()}

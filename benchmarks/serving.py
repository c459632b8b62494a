"""A server on loopback, and bounded load on it."""

import contextlib
import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
import sqlalchemy as sa

from benchmarks.harness import HERE, MissingError

CREDENCE = str(Path(sys.executable).with_name("credence"))
_SCRIPT = """
wrk.method = "POST"
wrk.headers["Content-Type"] = "application/json"
wrk.headers["Authorization"] = "Bearer %s"
local requests, sent = {}, 0
init = function()
  for body in io.lines("%s") do requests[#requests + 1] = wrk.format(nil, nil, nil, body) end
end
request = function() sent = sent + 1; return requests[sent %% #requests + 1] end
done = function(summary, latency)
  local e = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(99) / 1e6, e.status + e.timeout + e.read)
end
"""


@dataclass(frozen=True)
class Server:
    port: int
    key: str
    folder: Path
    pid: int
    seconds_to_start: float

    def send(self, method: str, path: str, body: Any = None) -> bytes:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=330)) as connection:
            content = body if isinstance(body, bytes | None) else json.dumps(body)
            connection.request(method, path, content, {"Authorization": f"Bearer {self.key}"})
            reply = connection.getresponse()
            answer = reply.read()
        if reply.status >= 300:
            raise RuntimeError(f"{path} gave {reply.status}: {answer[:300]!r}")
        return answer

    def call(self, method: str, path: str, body: Any = None) -> Any:
        return json.loads(self.send(method, path, body))

    @contextlib.contextmanager
    def asking(self, paths: Sequence[str]) -> Iterator[None]:
        """Keep a request open for each path, and hang up at the end."""
        with contextlib.ExitStack() as stack:
            for path in paths:
                connection = stack.enter_context(contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)))
                connection.request("GET", path, headers={"Authorization": f"Bearer {self.key}"})
            yield

    def load(self, path: str, bodies: Sequence[Any], connections: int, seconds: int = 3) -> tuple[float, float]:
        """Send the bodies in turn with `wrk`. Return the requests a second and the 99th percentile of their times."""
        if not shutil.which("wrk"):
            raise MissingError("wrk is not installed")
        (self.folder / "bodies").write_text("\n".join(map(json.dumps, bodies)))
        (self.folder / "load.lua").write_text(_SCRIPT % (self.key, self.folder / "bodies"))
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", "-s", str(self.folder / "load.lua")]
        printed = subprocess.check_output(["wrk", *options, f"http://127.0.0.1:{self.port}{path}"], text=True)
        rate, p99, errors = map(float, printed.splitlines()[-1].split())
        if errors:
            raise RuntimeError(f"{errors:g} requests to {path} failed")
        return rate, p99


@contextlib.contextmanager
def serving(*command: str, **settings: str) -> Iterator[Server]:
    """Run a command that takes `--port`, with one new key. By default, `credence serve` on a new SQLite database."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, open(Path(folder) / "log", "wb") as log:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("CREDENCE_")}
        environment |= {f"CREDENCE_{name.upper()}": value for name, value in {"data_dir": folder, **settings}.items()}
        create = [CREDENCE, "keys", "create", "--workspace", "bench", "--role", "analyst"]
        key = subprocess.check_output(create, env=environment, text=True).strip()
        started = time.perf_counter()
        arguments = [*(command or (CREDENCE, "serve")), "--port", str(port)]
        with subprocess.Popen(arguments, env=environment, stdout=log, stderr=log, cwd=HERE.parent) as process:
            try:
                while not _answers(Server(port, key, Path(folder), process.pid, 0)):
                    if process.poll() is not None:
                        raise RuntimeError(Path(log.name).read_text())
                    time.sleep(0.02)
                yield Server(port, key, Path(folder), process.pid, time.perf_counter() - started)
            finally:
                process.terminate()


@contextlib.contextmanager
def postgresql_database() -> Iterator[str]:
    """Give the URL of a new database, beside the one that the tests use."""
    url = sa.make_url(os.environ.get("TEST_POSTGRESQL_URL", "postgresql://127.0.0.1:5432/test"))
    name = f"credence_bench_{uuid.uuid4().hex}"
    try:
        connection = psycopg.connect(url.render_as_string(False), autocommit=True, connect_timeout=5)
    except psycopg.OperationalError:
        raise MissingError(f"PostgreSQL does not answer at {url}") from None
    with connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield url.set(database=name).render_as_string(False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


def _answers(server: Server) -> bool:
    with contextlib.suppress(ConnectionError):
        return bool(server.send("GET", "/health/ready"))
    return False

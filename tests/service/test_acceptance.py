"""The black-box checks, whose values come from independent programs, known truths and real outcomes."""

import os
import subprocess
import sys

import pytest

from benchmarks import reference_data
from tests.environment import shared
from tests.service.portfolios import on_sqlite


def files_in(folder):
    found = (reference_data.FOLDER / "acceptance" / folder).glob("*.json")
    return sorted(f"{folder}/{path.name}" for path in found) or [f"{folder}/missing.json"]


@pytest.fixture
def check(shared_server, backend):
    def run(script, *arguments):
        script = shared(f"acceptance/{script}")
        deployment, server = shared_server(backend)
        command = [sys.executable, script, server.url, *arguments]
        environment = os.environ | {"CREDENCE_API_KEY": deployment.key()}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("cases", [*files_in("cases"), *files_in("faults")])
def test_acceptance(check, cases):
    done = check("run", shared(f"acceptance/{cases}"))
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@on_sqlite
@pytest.mark.parametrize("part", ["tariffs", "panel", "reserves"])
def test_accuracy_on_real_outcomes(check, part):
    done = check("accuracy", part)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@on_sqlite
def test_intervals_cover_the_truth(check):
    done = check("coverage")
    assert done.returncode == 0, done.stdout + done.stderr

"""The black-box cases, whose values come from independent programs."""

import os
import subprocess
import sys

import pytest

from tests.environment import ROOT, shared

CASES = sorted(path.stem for path in (ROOT.parent / "shared/acceptance/cases").glob("*.json")) or ["missing"]


@pytest.mark.parametrize("cases", CASES)
def test_acceptance(shared_server, backend, cases):
    runner, file = shared("acceptance/run"), shared(f"acceptance/cases/{cases}.json")
    deployment, server = shared_server(backend)
    environment = os.environ | {"CREDENCE_API_KEY": deployment.key()}
    done = subprocess.run([sys.executable, runner, server.url, file], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

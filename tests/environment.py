"""What some tests need from the machine. They skip without it, except in CI, where they fail."""

import os
from pathlib import Path

import pytest

from benchmarks import reference_data

ROOT = Path(__file__).resolve().parent.parent


def require(available, reason):
    if available:
        return
    if os.environ.get("CI"):
        pytest.fail(f"CI must run this test, but {reason}")
    pytest.skip(reason)


def shared(path):
    """Return a file of the acceptance cases and public data."""
    file = reference_data.FOLDER / path
    require(file.exists(), reference_data.absent(path))
    return file

"""Where the tests and benchmarks find the public data and the acceptance cases, which are not in the repository."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("REFERENCE_DATA") or Path(__file__).resolve().parents[2] / "shared").resolve()


def absent(path: str) -> str:
    return f"{path} is not in {FOLDER}: see docs/validation.md#reference-data"

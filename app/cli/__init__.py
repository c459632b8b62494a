"""The `credence` command. Each subcommand imports what it needs, so that `--help` is quick."""

import sys

from app.cli.commands import app
from app.problems import ProblemError


def main() -> None:
    try:
        app(prog_name="credence")
    except ProblemError as problem:
        print(f"Error: {problem.detail}", file=sys.stderr)
        sys.exit(1)

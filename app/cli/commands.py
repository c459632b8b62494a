"""The subcommands and their options."""

import contextlib
import gc
import getpass
import math
import os
import signal
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from app import __version__

if TYPE_CHECKING:
    from app.store.database import Database

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
keys_app = typer.Typer(no_args_is_help=True, help="Create, list and revoke API keys.")
app.add_typer(keys_app, name="keys")


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def credence(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Credibility pricing and reserving. Settings are CREDENCE_* environment variables."""


@contextlib.contextmanager
def _migrated_database() -> Iterator["Database"]:
    from app.settings import read_settings
    from app.store.database import Database
    from app.store.migrate import migrate

    with contextlib.closing(Database(read_settings(), math.inf)) as database:
        migrate(database)
        yield database


def _operator() -> str:
    """Name whoever runs a command, for the audit trail."""
    with contextlib.suppress(KeyError, OSError):  # A container's user may have no name.
        return f"command line ({getpass.getuser()})"
    return "command line"


@app.command()
def serve(
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(min=1, max=65535)] = 8000,
    workers: Annotated[int, Option(min=1, help="API processes.")] = 1,
    no_jobs: Annotated[bool, Option("--no-jobs", help="Leave fits to `credence worker`.")] = False,
    access: Annotated[
        Literal["local", "keys", "open"] | None, Option(help="Who may call while no API key exists. [default: local]")
    ] = None,
) -> None:
    """Migrate the database and serve the API."""
    if no_jobs:
        os.environ["CREDENCE_JOBS"] = "false"
    if access:
        os.environ["CREDENCE_ACCESS"] = access
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, and would take time from quotes.
    gc.disable()  # Until the application has started: collections would take a tenth of the time of its imports.
    from app.jobs.processes import warm_up
    from app.settings import read_settings

    settings = read_settings()
    if settings.jobs and workers == 1:
        warm_up()
    from app.api import server

    server.serve(settings, host, port, workers)


@app.command()
def worker() -> None:
    """Run queued fits until stopped. Any number of workers can share a PostgreSQL database."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signals: list[int] = []
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, lambda number, _: signals.append(number))
    from app.jobs.worker import Worker
    from app.logs import configure_logs, log
    from app.settings import read_settings

    settings = read_settings()
    configure_logs(settings.log_level)
    with _migrated_database():
        running = Worker(settings)
    running.start()
    log("info", "worker_started", slots=settings.job_slots, version=__version__)
    while not signals:
        time.sleep(0.1)
    running.drain(at_once=signal.SIGINT in signals)
    running.stop()


@app.command()
def migrate() -> None:
    """Bring the database to the current schema."""
    from app.store.migrate import stored_revision

    with _migrated_database() as database, database.read() as connection:
        print(f"The database is at schema {stored_revision(connection)}.")


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True}, add_help_option=False)
def fit(context: typer.Context) -> None:
    """Make one fit with no server and no database, and print the result."""
    from app.cli.fit import command  # Its options come from the reader, which is slow to import.

    command(context.args, prog_name="credence fit")


@app.command()
def prune(
    older_than: Annotated[float, Option(min=0, max=36_500, metavar="DAYS", help="Keep all that is younger.")],
    workspace: Annotated[str | None, Option(help="Only this workspace.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Count, and delete nothing.")] = False,
) -> None:
    """Delete old fits that were never published, and old datasets that no fit uses."""
    from app.store import retention
    from app.store.database import outlast_leases

    fits = datasets = 0
    with _migrated_database() as database:
        with database.read() as connection:
            workspaces = [workspace] if workspace else retention.workspaces(connection)
        for name in workspaces:
            with database.write() as connection:
                counts = retention.prune(connection, name, timedelta(days=older_than), _operator(), dry_run=dry_run)
            fits, datasets = fits + counts[0], datasets + counts[1]
    outlast_leases()
    print(f"{'Would delete' if dry_run else 'Deleted'} {fits:,} fits and {datasets:,} datasets.")


@keys_app.command("create")
def create_key(
    workspace: Annotated[str, Option(help="Work done before there were keys is in the workspace `default`.")],
    role: Annotated[Literal["quote", "analyst", "admin"], Option()],
    name: Annotated[str | None, Option(help="Who or what holds the key. Histories show this.")] = None,
) -> None:
    """Print a new key. From the first key on, every request needs one."""
    from app.store import keys
    from app.store.database import outlast_leases

    with _migrated_database() as database, database.write() as connection:
        created = keys.create(connection, workspace, role, name, _operator())
    outlast_leases()
    print(created["key"])
    if sys.stderr.isatty():
        print(f"Keep it safe: it cannot be shown again. Its id is {created['id']}.", file=sys.stderr)


@keys_app.command("list")
def list_keys(workspace: Annotated[str | None, Option(help="Only this workspace.")] = None) -> None:
    """List the keys' ids. The keys themselves are not stored."""
    from app.store import keys

    with _migrated_database() as database, database.read() as connection:
        found = keys.of_workspace(connection, workspace)
    width = max(len(key["workspace"]) for key in [*found, {"workspace": "workspace"}])
    print(f"{'id':12}  {'workspace':{width}}  role     created     state    name")
    for key in found:
        state, created = "revoked" if key["revoked_at"] else "active", key["created_at"].date()
        print(f"{key['id']}  {key['workspace']:{width}}  {key['role']:7}  {created}  {state:7}  {key['name'] or ''}")


@keys_app.command("revoke")
def revoke_key(key: Annotated[str, Argument(help="A key's id, or the key itself.")]) -> None:
    """Stop a key from working, on every server."""
    from app.store import keys
    from app.store.database import outlast_leases

    with _migrated_database() as database, database.write() as connection:
        keys.revoke(connection, None, key, _operator())
    outlast_leases()
    print("Revoked.")

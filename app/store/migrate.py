"""Bringing a database to the current schema, safely when several processes try at once."""

import contextlib
import time
from pathlib import Path

import sqlalchemy as sa

from app.problems import ProblemError
from app.store.database import BusyError, Database, UnavailableError, lock
from app.store.schema import REVISION, breaking_revisions, metadata

_ATTEMPTS = 40


def scripts_folder() -> Path:
    """Return the Alembic scripts: inside the package when installed, and beside it in a checkout."""
    packaged = Path(__file__).with_name("migrations")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "alembic"


def stored_revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return revision


def require_usable_schema(connection: sa.Connection, accepted: str | None = None) -> str:
    """Return the revision, if it is this version's or a later one that only adds. One `accepted` before is trusted."""
    revision = stored_revision(connection)
    if revision and (revision in (REVISION, accepted) or (revision > REVISION and _only_adds(connection))):
        return revision
    raise _wrong_schema(revision)


def _only_adds(connection: sa.Connection) -> bool:
    """Return whether a later schema is ours and more, so that our queries and inserts still work and mean the same.

    One that shows no addition at all has changed something that cannot be seen from here.
    """
    inspector = sa.inspect(connection)
    tables = {name for name in inspector.get_table_names() if not name.startswith(("alembic_", "procrastinate_"))}
    if not tables >= metadata.tables.keys():
        return False
    adds = tables > metadata.tables.keys()
    for name, table in metadata.tables.items():
        stored = {column["name"]: column for column in inspector.get_columns(name)}
        added = [column for column in stored.values() if column["name"] not in table.c]
        if any(column.name not in stored for column in table.c):
            return False
        if not all(column["nullable"] or column["default"] is not None for column in added):
            return False
        adds |= bool(added) or len(inspector.get_indexes(name)) > len(table.indexes)
    return adds and not connection.scalar(sa.select(sa.exists().where(breaking_revisions.c.revision > REVISION)))


def migrate(database: Database) -> None:
    """Bring the schema up to this version's. A later one that only adds is left as it is."""
    try:
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(BusyError):
                return _migrate_once(database)
            time.sleep(1)
        return _migrate_once(database)
    except (UnavailableError, sa.exc.DBAPIError) as error:
        # Only the operator reads this, so unlike a reply it may say where the database is.
        cause = str(getattr(error.__cause__, "orig", None) or getattr(error, "orig", error)).partition("\n")[0]
        place = database.url.set(query={}).render_as_string(hide_password=True)
        raise UnavailableError(f"Cannot use the database at {place}: {cause}") from error


def _migrate_once(database: Database) -> None:
    with database.write() as connection:
        lock(connection, "migrations")
        if database.is_postgresql:
            # Quotes queue behind a change that waits for a table, so it gives way and tries again.
            connection.exec_driver_sql("SET LOCAL lock_timeout = '500ms'")
        if (revision := stored_revision(connection)) is None or revision < REVISION:
            _upgrade(connection, revision)
        require_usable_schema(connection)
        if database.is_postgresql:
            _upgrade_queue(connection)


def _wrong_schema(revision: str | None) -> ProblemError:
    cure = "Upgrade Credence." if revision and revision > REVISION else "Run `credence migrate`."
    detail = f"The database's schema is {revision or 'missing'}, and this version needs {REVISION}. {cure}"
    return ProblemError(503, "wrong_schema", detail, retry_after=5)


def _upgrade(connection: sa.Connection, revision: str | None) -> None:
    from alembic import command  # Slow to import, and rarely needed.
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(scripts_folder()).replace("%", "%%"))
    try:
        command.upgrade(config, "head")
    except CommandError as error:
        raise _wrong_schema(revision) from error


def _upgrade_queue(connection: sa.Connection) -> None:
    """Install or update Procrastinate's schema. It keeps no version, so a table comment names the last script run."""
    from procrastinate.schema import SchemaManager

    scripts = sorted(Path(SchemaManager.get_migrations_path()).glob("*.sql"))
    if sa.inspect(connection).has_table("procrastinate_jobs"):
        applied = sa.inspect(connection).get_table_comment("procrastinate_jobs")["text"] or scripts[-1].name
        pending = [script.read_text(encoding="utf-8") for script in scripts if script.name > applied]
    else:
        pending = [SchemaManager.get_schema()]
    if pending:
        for statements in [*pending, f"COMMENT ON TABLE procrastinate_jobs IS '{scripts[-1].name}'"]:
            connection.exec_driver_sql(statements, execution_options={"no_parameters": True})

"""Bringing a database to the current schema, safely when several processes try at once."""

from pathlib import Path

import sqlalchemy as sa

from app.problems import ProblemError
from app.store.database import Database, UnavailableError, lock
from app.store.schema import REVISION


def scripts_folder() -> Path:
    """Return the Alembic scripts: inside the package when installed, and beside it in a checkout."""
    packaged = Path(__file__).with_name("migrations")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "alembic"


def stored_revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return revision


def require_current_schema(connection: sa.Connection) -> None:
    if (revision := stored_revision(connection)) != REVISION:
        raise _wrong_schema(revision)


def migrate(database: Database) -> None:
    try:
        with database.write() as connection:
            lock(connection, "migrations")
            if (revision := stored_revision(connection)) != REVISION:
                _upgrade(connection, revision)
            if database.is_postgresql:
                _upgrade_queue(connection)
    except (UnavailableError, sa.exc.DBAPIError) as error:
        # Only the operator reads this, so unlike a reply it may say where the database is.
        cause = str(getattr(error.__cause__, "orig", None) or getattr(error, "orig", error)).partition("\n")[0]
        place = database.url.set(query={}).render_as_string(hide_password=True)
        raise UnavailableError(f"Cannot use the database at {place}: {cause}") from error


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

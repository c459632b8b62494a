"""Runs on the connection of `credence migrate`, or on the configured database when Alembic is called directly."""

from alembic import context

from app.settings import Settings
from app.store.database import Database
from app.store.schema import metadata


def is_ours(name, kind, parents):
    return not (kind == "table" and name.startswith("procrastinate_"))


def run(connection):
    context.configure(connection=connection, target_metadata=metadata, include_name=is_ours, render_as_batch=True)
    context.run_migrations()


if "connection" in context.config.attributes:
    run(context.config.attributes["connection"])
else:
    with Database(Settings()).write() as connection:
        run(connection)

"""Deleting old work that nothing depends on."""

from datetime import timedelta

import sqlalchemy as sa

from app.store import audit
from app.store.database import lock, now
from app.store.fits import UNFINISHED
from app.store.schema import datasets, fit_datasets, fits, model_versions


def workspaces(connection: sa.Connection) -> list[str]:
    return sorted(connection.scalars(sa.union(sa.select(fits.c.workspace), sa.select(datasets.c.workspace))))


def prune(connection: sa.Connection, workspace: str, age: timedelta, by: str, *, dry_run: bool) -> tuple[int, int]:
    """Delete old finished fits that were never published, then old datasets that no fit uses. Return both counts."""
    lock(connection, workspace)
    cutoff = now(connection) - age
    expired_fit = sa.and_(
        fits.c.workspace == workspace,
        fits.c.status.not_in(UNFINISHED),
        fits.c.finished_at < cutoff,
        ~sa.exists().where(model_versions.c.fit == fits.c.id),
    )
    still_needed = sa.select(fit_datasets.c.dataset_id).join(fits).where(~expired_fit)
    expired_dataset = sa.and_(
        datasets.c.workspace == workspace, datasets.c.created_at < cutoff, datasets.c.id.not_in(still_needed)
    )
    counts = []
    targets: list[tuple[sa.Table, sa.ColumnElement[bool], audit.Action]]
    targets = [(fits, expired_fit, "fit_deleted"), (datasets, expired_dataset, "dataset_deleted")]
    for table, expired, action in targets:
        found = connection.execute(sa.select(table.c.id, table.c.name).where(expired)).all()
        counts.append(len(found))
        if not dry_run:
            connection.execute(table.delete().where(expired))
            for row in found:
                audit.record(connection, workspace, by, action, row.id, name=row.name, pruned=True)
    return counts[0], counts[1]

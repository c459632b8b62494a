"""The database's tables. A change here needs a migration in `alembic/versions` and a new `REVISION`."""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

REVISION = "0002"
# The layout of stored JSON and Parquet. A release must read every earlier format.
FORMAT_VERSION = 1


class Instant(sa.TypeDecorator[datetime]):
    """A time in UTC on both databases; SQLite keeps no zone."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


def _required(name: str, kind: Any, *constraints: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, *constraints, nullable=False, **options)


def _chunks(name: str, owner: str) -> sa.Table:
    return sa.Table(
        name,
        metadata,
        _required("owner_id", sa.Text, sa.ForeignKey(f"{owner}.id", ondelete="CASCADE"), primary_key=True),
        _required("name", sa.Text, primary_key=True),
        _required("position", sa.Integer, primary_key=True),
        _required("content", sa.LargeBinary),
    )


metadata = sa.MetaData()
Json = sa.JSON(none_as_null=True)

datasets = sa.Table(
    "datasets",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("workspace", sa.Text),
    sa.Column("name", sa.Text),
    _required("created_at", Instant),
    _required("format_version", sa.Integer),
    _required("sha256", sa.Text),
    _required("inline", sa.Boolean),
    _required("rows", sa.BigInteger),
    _required("columns", Json),
    _required("preview", Json),
    _required("warnings", Json),
    sa.Index("datasets_by_age", "workspace", "created_at", "id"),
)
dataset_chunks = _chunks("dataset_chunks", "datasets")

fits = sa.Table(
    "fits",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("workspace", sa.Text),
    _required("kind", sa.Text),
    sa.Column("name", sa.Text),
    _required("status", sa.Text),
    _required("progress", sa.Float),
    _required("created_at", Instant),
    _required("created_by", sa.Text),
    sa.Column("started_at", Instant),
    sa.Column("finished_at", Instant),
    _required("version", sa.Text),
    _required("format_version", sa.Integer),
    sa.Column("dataset", sa.Text),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_hash", sa.Text),
    _required("attempts", sa.Integer),
    sa.Column("claim", sa.Text),
    sa.Column("heartbeat_at", Instant),
    _required("request", Json),
    sa.Column("error", Json),
    sa.Column("result", Json),
    sa.Index("fits_by_age", "workspace", "created_at", "id"),
    sa.Index("fits_by_status", "status", "created_at"),
    sa.Index("fits_by_idempotency_key", "workspace", "idempotency_key", unique=True),
)
fit_chunks = _chunks("fit_chunks", "fits")

fit_datasets = sa.Table(
    "fit_datasets",
    metadata,
    _required("fit_id", sa.Text, sa.ForeignKey("fits.id", ondelete="CASCADE"), primary_key=True),
    _required("field", sa.Text, primary_key=True),
    _required("dataset_id", sa.Text, sa.ForeignKey("datasets.id")),
    sa.Index("fit_datasets_by_dataset", "dataset_id"),
)

# Running totals for the metrics, which must not fall when fits are deleted.
fit_times = sa.Table(
    "fit_times",
    metadata,
    _required("workspace", sa.Text, primary_key=True),
    _required("kind", sa.Text, primary_key=True),
    _required("status", sa.Text, primary_key=True),
    _required("bucket", sa.Integer, primary_key=True),
    _required("fits", sa.BigInteger),
    _required("seconds", sa.Float),
)

# Only ever added to: see `calendar`.
model_versions = sa.Table(
    "model_versions",
    metadata,
    _required("workspace", sa.Text, primary_key=True),
    _required("name", sa.Text, primary_key=True),
    _required("version", sa.Integer, primary_key=True),
    _required("fit", sa.Text, sa.ForeignKey("fits.id")),
    _required("published_at", Instant),
    _required("published_by", sa.Text),
    sa.Column("restores", sa.Integer),
    sa.Column("note", sa.Text),
    sa.Column("effective_from", sa.Date),
    _required("retired", sa.Boolean, server_default=sa.false()),
    sa.Index("model_versions_by_fit", "fit"),
)

api_keys = sa.Table(
    "api_keys",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("workspace", sa.Text),
    _required("role", sa.Text),
    sa.Column("name", sa.Text),
    _required("sha256", sa.Text),
    _required("created_at", Instant),
    sa.Column("revoked_at", Instant),
    sa.Index("api_keys_by_hash", "sha256", unique=True),
)

audit_events = sa.Table(
    "audit_events",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("workspace", sa.Text),
    _required("created_at", Instant),
    _required("actor", sa.Text),
    _required("action", sa.Text),
    _required("subject", sa.Text),
    _required("details", Json),
    sa.Index("audit_events_by_age", "workspace", "created_at", "id"),
)

idempotent_writes = sa.Table(
    "idempotent_writes",
    metadata,
    _required("workspace", sa.Text, primary_key=True),
    _required("key_hash", sa.Text, primary_key=True),
    _required("request_hash", sa.Text),
    _required("created_at", Instant),
    sa.Column("outcome", Json),
    sa.Index("idempotent_writes_by_age", "workspace", "created_at"),
)

# A migration that changes what stored rows mean adds its revision here, and earlier versions then stop being ready.
breaking_revisions = sa.Table("breaking_revisions", metadata, _required("revision", sa.Text, primary_key=True))

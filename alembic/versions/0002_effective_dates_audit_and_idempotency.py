"""Effective dates, retired models, the audit trail and idempotent writes. It only adds."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "audit_events",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("workspace", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("details", sa.JSON(none_as_null=True), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("audit_events_by_age", "audit_events", ["workspace", "created_at", "id"])

    op.create_table(
        "idempotent_writes",
        sa.Column("workspace", sa.Text(), nullable=False),
        sa.Column("key_hash", sa.Text(), nullable=False),
        sa.Column("request_hash", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("outcome", sa.JSON(none_as_null=True), nullable=True),
        sa.PrimaryKeyConstraint("workspace", "key_hash"),
    )
    op.create_index("idempotent_writes_by_age", "idempotent_writes", ["workspace", "created_at"])

    op.create_table(
        "breaking_revisions", sa.Column("revision", sa.Text(), nullable=False), sa.PrimaryKeyConstraint("revision")
    )

    # Last, since quotes wait from here until the transaction ends.
    op.add_column("model_versions", sa.Column("effective_from", sa.Date(), nullable=True))
    op.add_column("model_versions", sa.Column("retired", sa.Boolean(), server_default=sa.false(), nullable=False))

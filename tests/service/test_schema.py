"""Which databases this version can use: their addresses, and schemas that are later than its own."""

import pytest

from app.problems import ProblemError
from app.settings import Settings
from app.store.database import Database
from app.store.migrate import migrate, stored_revision
from app.store.postgresql import connection_options, given_options
from tests.service.portfolios import MODEL, ok, on_postgresql, premiums, problem, published

LATER = "UPDATE alembic_version SET version_num = '9999'"
NEW_TABLE = "CREATE TABLE treaties (id TEXT)"


@pytest.mark.parametrize(
    ("changes", "usable"),
    [
        ([NEW_TABLE], True),
        (["ALTER TABLE fits ADD COLUMN a TEXT", "ALTER TABLE fits ADD COLUMN b TEXT NOT NULL DEFAULT ''"], True),
        (["CREATE INDEX fits_by_kind ON fits (kind)"], True),
        ([], False),
        ([NEW_TABLE, "ALTER TABLE model_versions DROP COLUMN note"], False),
        ([NEW_TABLE, "DROP TABLE fit_times"], False),
        ([NEW_TABLE, "INSERT INTO breaking_revisions VALUES ('9998')"], False),
        (["ALTER TABLE fits ADD COLUMN a TEXT NOT NULL"], False),
    ],
)
def test_a_later_schema_is_usable_if_it_only_adds(deployment, changes, usable):
    migrate(deployment.database)
    for statement in (*changes, LATER):
        deployment.sql(statement)
    if usable:
        migrate(deployment.database)
    else:
        with pytest.raises(ProblemError, match="Upgrade Credence"):
            migrate(deployment.database)
    with deployment.database.read() as connection:
        assert stored_revision(connection) == "9999"


@pytest.mark.slow
@on_postgresql
def test_a_process_stays_ready_and_serves_through_a_migration_that_only_adds(deployment):
    api = deployment.serve().client()
    published(api, 100)
    for statement in (NEW_TABLE, "ALTER TABLE model_versions ADD COLUMN approved_by TEXT", LATER):
        deployment.sql(statement)
        ok(api.get("/health/ready"))
        assert premiums(api, MODEL) == [100] * 5
    published(api, 200)
    assert premiums(api, MODEL) == [200] * 5
    assert deployment.run("migrate").stdout == "The database is at schema 9999.\n"

    deployment.sql("INSERT INTO breaking_revisions VALUES ('99990')")
    deployment.sql("UPDATE alembic_version SET version_num = '99990'")
    problem(api.get("/health/ready"), 503, "wrong_schema")
    refused = deployment.run("migrate")
    assert (refused.returncode, "Upgrade Credence" in refused.stderr) == (1, True)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("postgresql://u:p%40,w@one:5433,two/db", {"host": "one,two", "port": "5433,5432", "password": "p@,w"}),
        ("postgres://one,two/db", {"host": "one,two", "port": "5432,5432", "target_session_attrs": "read-write"}),
        ("postgresql://[::1]:1,two:2/db?target_session_attrs=any", {"host": "::1,two", "target_session_attrs": "any"}),
        (
            "postgresql+psycopg://u:a,b@one/db?connect_timeout=9",
            {"host": "one", "password": "a,b", "connect_timeout": "9"},
        ),
    ],
)
def test_an_address_may_have_several_hosts(url, expected):
    options = connection_options(given_options(Database(Settings(database_url=url)).url), 20)
    assert options.items() >= (expected | {"dbname": "db"}).items()

"""Each released version's database still opens and gives its replies, and its clients still work."""

import copy
import gzip
import json
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from app import __version__
from app.store.migrate import scripts_folder, stored_revision
from tests.released.breaks import breaking_changes
from tests.released.names import broken_names, public_names
from tests.service.portfolios import ok, on_sqlite

HERE = Path(__file__).parent
VERSIONS = sorted({path.parent.name for path in HERE.glob("*/openapi.json.gz")} | {__version__})


def recorded(version, name):
    return gzip.decompress((HERE / version / f"{name}.gz").read_bytes())


def copy_to_postgresql(file, deployment):
    """Load a SQLite file into PostgreSQL, at the file's own schema."""
    engine, tables = sa.create_engine(f"sqlite:///{file}"), sa.MetaData()
    with engine.connect() as source, deployment.database.write() as target:
        config = Config(attributes={"connection": target})
        config.set_main_option("script_location", str(scripts_folder()))
        command.upgrade(config, stored_revision(source))
        target.exec_driver_sql("SET LOCAL TIME ZONE 'UTC'")
        tables.reflect(source, only=lambda name, _: name != "alembic_version")
        for table in tables.sorted_tables:
            if rows := source.execute(table.select()).mappings().all():
                target.execute(table.insert(), rows)
    engine.dispose()


def assert_holds(old, new, where):
    """A later reply may have more fields, and differ by rounding."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(old[key], new[key], f"{where} {key}")
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_holds(*pair, where)
    else:
        assert new == (pytest.approx(old, rel=1e-8, abs=1e-10) if isinstance(old, float) else old), where


@pytest.mark.parametrize("version", VERSIONS)
def test_a_released_database_opens_whole(deployment, backend, version):
    file = deployment.folder / "credence.db"
    file.write_bytes(recorded(version, "credence.db"))
    if backend == "postgresql":
        copy_to_postgresql(file, deployment)
    replies = json.loads(recorded(version, "replies.json"))
    api = deployment.serve("--no-jobs").client(replies["key"])
    assert sum(exchange["path"].endswith("/quotes") for exchange in replies["exchanges"]) >= 6
    for exchange in replies["exchanges"]:
        reply = api.request("POST" if exchange["body"] else "GET", exchange["path"], json=exchange["body"])
        assert_holds(exchange["reply"], ok(reply), exchange["path"])
    for fit in ok(api.get("/v1/fits?limit=1000"))["items"]:
        assert api.get(f"/v1/fits/{fit['id']}/report").status_code == 200


@on_sqlite
@pytest.mark.parametrize("version", VERSIONS)
def test_the_schema_breaks_no_released_client(api, version):
    assert breaking_changes(json.loads(recorded(version, "openapi.json")), ok(api.get("/openapi.json"))) == []


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda paths, models: paths.pop("/v1/fits"), True),
        (lambda paths, models: paths["/v1/fits"]["get"]["parameters"].pop(), True),
        (lambda paths, models: models["BuhlmannStraubRequest"]["required"].append("period"), True),
        (lambda paths, models: models["BuhlmannStraubRequest"]["properties"]["method"]["enum"].pop(), True),
        (lambda paths, models: models["BuhlmannStraubRequest"]["properties"]["method"].update(default="ml"), True),
        (lambda paths, models: models["BuhlmannStraubRequest"]["properties"]["entity"].update(maxLength=5), True),
        (lambda paths, models: models["BuhlmannStraubParameters"]["properties"].pop("collective_mean"), True),
        (lambda paths, models: models["Dataset"]["properties"]["rows"].update(type="string"), True),
        (lambda paths, models: models["Dataset"]["properties"].update(owner={"type": "string"}), False),
        (lambda paths, models: models["BuhlmannStraubRequest"]["properties"]["method"]["enum"].append("new"), False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(change, breaks):
    old = json.loads(recorded(VERSIONS[0], "openapi.json"))
    new = copy.deepcopy(old)
    change(new["paths"], new["components"]["schemas"])
    assert bool(breaking_changes(old, new)) == breaks


@pytest.mark.parametrize("version", VERSIONS)
def test_released_python_names_take_the_same_calls(version):
    assert broken_names(json.loads(recorded(version, "python.json"))) == []


@pytest.mark.parametrize(
    ("name", "parameters", "breaks"),
    [
        ("app.problems:gone", None, True),
        ("app.problems:quoted", ["text", "longest=", "more="], True),
        ("app.problems:quoted", ["text=", "longest="], True),
        ("app.problems:quoted", ["longest=", "text"], True),
        ("app.problems:quoted", [], True),
        ("app.problems:quoted", ["text"], False),
    ],
)
def test_the_check_of_names_tells_a_break_from_an_addition(name, parameters, breaks):
    assert public_names()["app.problems:quoted"] == ["text", "longest="]
    assert bool(broken_names({name: parameters})) == breaks

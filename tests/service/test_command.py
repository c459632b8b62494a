import json
import os
import subprocess
import sys

import pytest

from app.examples import example_path
from tests.service.portfolios import FIELDS, PREMIUMS, on_sqlite

pytestmark = on_sqlite
FILE = example_path("hachemeister")


def test_fit_needs_no_database_and_prints_for_people_and_programs(deployment):
    (deployment.folder / "spec.json").write_text(json.dumps(FIELDS), encoding="utf-16")
    fit = ("fit", "buhlmann-straub", FILE, "--spec", "spec.json")
    assert "2,055.17" in deployment.run(*fit).stdout
    printed = json.loads(deployment.run(*fit, "--json", "--report", "fit.html", "--workbook", "fit.xlsx").stdout)
    assert [row["premium"] for row in printed["result"]["tables"]["entities"]["items"]] == pytest.approx(PREMIUMS, 1e-6)
    assert sorted(os.listdir(deployment.folder)) == ["fit.html", "fit.xlsx", "spec.json"]


@pytest.mark.parametrize(
    ("arguments", "settings", "named"),
    [
        (("fit", "buhlman", FILE, "--spec", "{}"), {}, "buhlmann-straub"),
        (("fit", "buhlmann-straub", "absent.csv", "--spec", json.dumps(FIELDS)), {}, "absent.csv"),
        (("fit", "buhlmann-straub", FILE, "--spec", '{"entity": '), {}, "not JSON"),
        (("fit", "buhlmann-straub", FILE, "--spec", json.dumps(FIELDS | {"value": "loss"})), {}, '"severity"'),
        (("migrate",), {"data_dir": FILE}, "CREDENCE_DATA_DIR"),
        (("migrate",), {"database_url": "sqlite:///spoilt.db"}, "not a database"),
        (("migrate",), {"max_rows": "many"}, "CREDENCE_MAX_ROWS"),
        (("migrate",), {"database_url": "nosuchdb://user:secret@/x"}, "CREDENCE_DATABASE_URL"),
    ],
)
def test_a_mistake_is_one_line_on_standard_error(deployment, arguments, settings, named):
    (deployment.folder / "spoilt.db").write_bytes(FILE.read_bytes())
    done = deployment.run(*arguments, **settings)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    assert named in done.stderr
    assert "secret" not in done.stderr


def test_help_loads_nothing_heavy(backend):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "app", "--help"], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "serve" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "pyarrow", "fastapi", "sqlalchemy", "pydantic"}

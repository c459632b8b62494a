"""The contributor's how-to, followed to the letter in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.environment import ROOT
from tests.project.test_docs import blocks
from tests.service.portfolios import HACHEMEISTER, ok, on_sqlite


@pytest.fixture
def copy(tmp_path):
    folder = tmp_path / "copy"
    for name in ("app", "credence", "alembic", "tests", "docs"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "pyproject.toml", folder)
    for block in blocks(ROOT / "docs/contributing.md", "py"):
        (folder / block.partition("\n")[0].removeprefix("# ")).write_text(block)
    registry = folder / "app/kinds/registry.py"
    registry.write_text(registry.read_text().replace("KIND_NAMES = (", 'KIND_NAMES = ("halfway",'))
    return folder


@pytest.mark.slow
def test_the_new_kind_passes_every_test_that_goes_through_the_registry(copy):
    files = [
        path for path in (copy / "tests").rglob("test_*.py") if re.search("KIND_NAMES|all_kinds", path.read_text())
    ]
    chosen = "(halfway or generated or threads or breaks_no or every_other_route) and not postgresql"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-v",
        "-k",
        chosen,
        *(path for path in files if "new_kind" not in path.name),
    ]
    done = subprocess.run(command, cwd=copy, env=os.environ | {"PYTHONPATH": str(copy)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
    assert len(re.findall(r"halfway\S* PASSED", done.stdout)) >= 4


@on_sqlite
def test_one_estimator_one_module_and_one_line_make_a_kind(deployment, copy):
    deployment.environment["PYTHONPATH"] = str(copy)
    api = deployment.serve().client()
    operation = ok(api.get("/openapi.json"))["paths"]["/v1/fits/halfway"]["post"]
    (example,) = operation["requestBody"]["content"]["application/json"]["examples"].values()
    ok(api.post("/v1/fits/halfway", json=example["value"]), 201)
    assert [row["premium"] for row in ok(api.get("/v1/fits/latest/tables/entities"))["items"]] == [2, 6]
    assert api.get("/v1/fits/latest/workbook").content.startswith(b"PK")
    assert "The collective premium is 4." in api.get("/v1/fits/latest/report").text
    ok(api.put("/v1/models/half", json={"fit": "latest"}))
    assert ok(api.post("/v1/models/half/quotes", json={"rows": [{"risk": 9}]}))["quotes"] == [{"premium": 4}]

    compared = HACHEMEISTER | {"candidates": [{"name": "half", "kind": "halfway"}]}
    ranking = ok(api.post("/v1/fits/comparison?wait=100", json=compared), 201)["result"]["tables"]["ranking"]["items"]
    bias = {row["name"]: row["bias"] for row in ranking}
    assert bias["half"] == pytest.approx((bias["own experience"] + bias["collective"]) / 2)

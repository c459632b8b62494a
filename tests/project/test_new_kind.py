"""The contributor's how-to, followed to the letter in a copy of the package."""

import shutil

from tests.environment import ROOT
from tests.project.test_docs import blocks
from tests.service.portfolios import ok, on_sqlite


@on_sqlite
def test_one_estimator_one_module_and_one_line_make_a_kind(deployment):
    copy = deployment.folder / "copy"
    for name in ("app", "alembic"):
        shutil.copytree(ROOT / name, copy / name)
    for block in blocks(ROOT / "docs/contributing.md", "py"):
        (copy / block.partition("\n")[0].removeprefix("# ")).write_text(block)
    registry = copy / "app/kinds/registry.py"
    registry.write_text(registry.read_text().replace("KIND_NAMES = (", 'KIND_NAMES = ("halfway",'))
    deployment.environment["PYTHONPATH"] = str(copy)

    api = deployment.serve().client()
    operation = ok(api.get("/openapi.json"))["paths"]["/v1/fits/halfway"]["post"]
    (example,) = operation["requestBody"]["content"]["application/json"]["examples"].values()
    ok(api.post("/v1/fits/halfway", json=example["value"]), 201)
    assert [row["premium"] for row in ok(api.get("/v1/fits/latest/tables/entities"))["items"]] == [2, 6]
    assert api.get("/v1/fits/latest/workbook").content.startswith(b"PK")
    assert "The collective premium is 4." in api.get("/v1/fits/latest/report").text

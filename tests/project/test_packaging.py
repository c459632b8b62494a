"""Installed outside the checkout, the package migrates, serves and reports."""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.deployment import Deployment
from tests.environment import ROOT, require
from tests.service.portfolios import PREMIUMS, fitted, ok, premiums

DOCKERFILE = (ROOT / "Dockerfile").read_text()


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    """The files that the Dockerfile copies, and no others."""
    folder = tmp_path / "source"
    folder.mkdir()
    for line in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE):
        for name in line.split():
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / name, folder)
    return folder


def installed(requirement, folder):
    """Return `credence` in a new environment. It borrows this one's dependencies, but cannot see the checkout."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    options = ("--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed", "--no-compile")
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(folder / "bin/python", "-m", "pip", "install", *options, requirement)
    return folder / "bin/credence"


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_serves(source, tmp_path, origin):
    if origin == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=source)
        (requirement,) = tmp_path.glob("credence_service-*.whl")
    else:
        require(shutil.which("git"), "git is not installed")
        author = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
        for step in (("init",), ("add", "."), (*author, "commit", "-m", "All")):
            run("git", *step, cwd=source)
        requirement = f"git+{source.as_uri()}"
    program = installed(requirement, tmp_path / "environment")
    shutil.rmtree(source)
    run(program.with_name("python"), "-c", "import app, sys; assert app.__file__.startswith(sys.prefix)", cwd=tmp_path)

    with contextlib.closing(Deployment("sqlite", tmp_path, program)) as deployment:
        server = deployment.serve()
        api = server.client()
        fit = f"/v1/fits/{fitted(api)}"
        assert premiums(api, fit) == pytest.approx(PREMIUMS, rel=1e-6)
        assert [api.get(path).status_code for path in ("/", "/docs", f"{fit}/report")] == [200] * 3

        probe = json.loads(re.search(r"HEALTHCHECK.*?CMD (\[.*?\])$", DOCKERFILE, re.DOTALL | re.MULTILINE)[1])
        probe = [program.with_name("python"), "-c", probe[2].replace("8000", server.url.rpartition(":")[2])]
        run(*probe)
        deployment.sql("DELETE FROM alembic_version")
        assert subprocess.run(probe).returncode == 1
        ok(api.get("/health/live"))

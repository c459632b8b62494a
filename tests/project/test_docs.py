"""The manual's `python` and `sh` blocks run, its links lead somewhere, and it lists every setting."""

import contextlib
import os
import re
import shutil
import subprocess

import pytest

from app.settings import Settings
from tests.deployment import CREDENCE, Deployment
from tests.environment import ROOT, require
from tests.service.portfolios import on_sqlite

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A reply that is an error must fail the page, even in the middle of a pipe.
PRELUDE = 'set -euo pipefail\ncurl() { command curl --noproxy "*" --fail-with-body "$@"; }\n'


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.name)


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "app/examples", tmp_path / "examples")
    return tmp_path


@pytest.fixture(scope="module")
def open_server(tmp_path_factory):
    with contextlib.closing(Deployment("sqlite", tmp_path_factory.mktemp("docs"))) as deployment:
        yield deployment.serve()


@pages_with("python")
def test_python_blocks_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {"__name__": "docs"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 2


@on_sqlite
@pages_with("sh")
def test_shell_blocks_run(page, folder, deployment, open_server):
    require(shutil.which("curl") and shutil.which("bash"), "curl or bash is not installed")
    script = "\n".join(blocks(page, "sh"))
    script = re.sub(r"(127\.0\.0\.1|localhost):8000", open_server.url.removeprefix("http://"), script)
    environment = deployment.environment | {"PATH": f"{CREDENCE.parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", PRELUDE + script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#\s]+)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S)):
            assert (page.parent / target).exists(), (page.name, target)
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_the_settings_page_lists_every_setting():
    listed = re.findall(r"^\| `CREDENCE_(\w+)`", (ROOT / "docs/settings.md").read_text(), re.MULTILINE)
    assert sorted(name.lower() for name in listed) == sorted(Settings.model_fields)

"""The two how-to pages are run as they stand, and the prices that they publish are worked out again here."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from app.examples import example_path
from tests.environment import ROOT, require
from tests.project.test_docs import PRELUDE, blocks
from tests.service.portfolios import ok, on_sqlite


@pytest.fixture
def run_page(shared_server, backend, tmp_path):
    """Return what runs a page in a new workspace, and gives a client there and the values of some of its variables."""
    require(shutil.which("curl") and shutil.which("bash"), "curl or bash is not installed")
    shutil.copytree(ROOT / "app/examples", tmp_path / "examples")
    deployment, server = shared_server(backend)
    key = deployment.key()

    def run(page, *variables):
        script = PRELUDE.replace("command curl", f'command curl -H "Authorization: Bearer {key}"')
        script += re.sub(r"127\.0\.0\.1:8000", server.url, "\n".join(blocks(ROOT / "docs" / page, "sh")))
        script += "echo; echo " + " ".join(f"${name}" for name in variables)
        done = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr
        return server.client(key), *done.stdout.splitlines()[-1].split()

    return run


def premiums(api, owner, frame):
    quotes = ok(api.post(f"/v1/{owner}/quotes", json={"rows": frame.to_dict("records")}))["quotes"]
    return np.array([quote["premium"] for quote in quotes])


def solved(total, target):
    low, high = 0.1, 10
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if total(middle) < target else (low, middle)
    return low


def cents(amounts):
    return np.floor(np.round(amounts * 100, 6) + 0.5) / 100


@on_sqlite
def test_the_motor_price(run_page, tmp_path):
    api, present, tariff, plan = run_page("motor-price.md", "present", "tariff", "plan")
    book = pd.read_csv(example_path("motor")).query("year == 2025")
    assert_allclose(premiums(api, f"fits/{present}", book), book.current_rate, atol=0.501)
    pure, current = premiums(api, f"fits/{tariff}", book), book.current_premium.to_numpy()
    assert book.exposure @ pure == pytest.approx(book.amount.sum(), rel=0.1)
    loaded = (pure * 1.03 ** (730 / 365.25) + 30) / 0.8

    def prices(factor):
        return np.maximum(np.clip(loaded * factor, 0.9 * current, 1.25 * current), 375)

    parameters, target = ok(api.get(f"/v1/fits/{plan}"))["result"]["parameters"], 1.08 * book.exposure @ current
    factor = parameters["balance_factor"]
    assert factor == pytest.approx(solved(lambda factor: book.exposure @ prices(factor), target), rel=1e-5)
    assert (parameters["total"], parameters["change"]) == pytest.approx((target, 0.08), rel=1e-6)
    assert 0.05 < parameters["held_share"] < 0.8
    for model in ("motor-price", "motor-production"):
        assert premiums(api, f"models/{model}", book).tolist() == cents(prices(factor)).tolist()
    assert pd.read_csv(tmp_path / "renewals.csv").premium.tolist() == cents(prices(factor)).tolist()
    young = pd.DataFrame([{"cover": "full", "age": 23, "power": 120, "bonus_malus": 6}])
    assert premiums(api, "models/motor-price", young.assign(current_premium=1168.75))[0] == 1460.94
    assert premiums(api, "models/motor-price", young)[0] > 1461


def credible_loss_costs():
    """Chain ladder, then Bühlmann–Straub on actual over expected losses."""
    triangle = pd.read_csv(example_path("class_triangle")).pivot(index="year", columns="months", values="losses")
    cells = triangle.to_numpy()
    links = [cells[: 5 - age, age + 1].sum() / cells[: 5 - age, age].sum() for age in range(5)]
    development = np.cumprod([1, *links[::-1]])
    wide = pd.read_csv(example_path("class_losses")).pivot(index="class", columns="year")
    expected = (wide.payroll * wide.current_rate).to_numpy()
    ratios = wide.losses.to_numpy() * development * 1.04 ** (2027 - np.arange(2020, 2026)) / expected
    weights = expected / development
    size, own = weights.sum(axis=1), np.average(ratios, 1, weights)
    within = (weights * (ratios - own[:, None]) ** 2).sum() / (ratios.size - len(own))
    spread = size @ (own - np.average(own, weights=size)) ** 2 - (len(own) - 1) * within
    credibility = size / (size + within * (size.sum() - size @ size / size.sum()) / spread)
    modifiers = credibility * own + (1 - credibility) * np.average(own, weights=credibility)
    return modifiers * wide.current_rate[2025].to_numpy()


@on_sqlite
def test_the_class_rates(run_page):
    api, plan, indicated = run_page("class-rates.md", "rates", "indicated")
    book = pd.read_csv(example_path("class_losses")).query("year == 2025")
    loaded, current = credible_loss_costs() * 1.08 / 0.82, book.current_rate.to_numpy()
    target = book.payroll @ loaded
    assert float(indicated) == pytest.approx(target, rel=1e-10)

    def rates(factor):
        return np.clip(loaded * factor, 0.9 * current, 1.2 * current)

    parameters = ok(api.get(f"/v1/fits/{plan}"))["result"]["parameters"]
    factor = parameters["balance_factor"]
    assert factor == pytest.approx(solved(lambda factor: book.payroll @ cents(rates(factor)), target), rel=1e-3)
    assert parameters["total"] == pytest.approx(target, rel=1e-4)
    assert 5 < (rates(factor) != loaded * factor).sum() < 35
    assert premiums(api, f"fits/{plan}", book).tolist() == cents(rates(factor)).tolist()
    policies = book[["class"]].assign(payroll=8500)
    assert_allclose(premiums(api, "models/workers", policies), cents(rates(factor)) * 8500 + 160, atol=1e-6)

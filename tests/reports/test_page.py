"""Reports are read back with an HTML parser, as a browser would read them."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pytest

from app.kinds.declarations import Report
from app.kinds.local import fit
from app.kinds.registry import KIND_NAMES, get_kind
from app.reports.page import Provenance, render_report

PROVENANCE = Provenance("f-1", None, datetime(2025, 3, 4, tzinfo=UTC), "9.8.7", {"data": "c0ffee"})
TAGS = {
    *("html", "head", "meta", "link", "title", "style", "body", "header", "main", "section", "div", "span", "p", "i"),
    *("h1", "h2", "h3", "strong", "code", "pre", "dl", "dt", "dd", "table", "thead", "tbody", "tr", "th", "td"),
    *("figure", "figcaption", "svg", "g", "path", "circle", "text"),
}
REQUIRED_PLOTS = {
    "buhlmann-straub": ["Own experience and premium", "Credibility against weight"],
    "hierarchical": ["Own experience and premium", "Credibility against weight"],
    "regression": ["Own, collective and blended"],
    "crossed": ["Premium by cell"],
    "glm": ["Relativities", "Full credibility by class", "Residuals"],
    "glm-credibility": ["Own, collective and blended"],
    "triangle-reserve": ["Development", "Reserve by origin"],
    "glm-reserve": ["Development", "Reserve by origin"],
    "comparison": ["Back-test ranking"],
    "simulation": ["Spread of the estimates"],
}
LABELS = ["=1+1", "<script>", "$x$", "東京", '"><img src=x>', "{{ 7*7 }}"]


class Page(HTMLParser):
    def __init__(self, done, provenance=PROVENANCE):
        super().__init__()
        self.html, self.elements, self.texts, self._tag = render_report(done, provenance), [], {}, None
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        self._tag = tag

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self._tag, []).append(data.strip())

    def assert_sound(self):
        assert {tag for tag, _ in self.elements} <= TAGS
        for _, attributes in self.elements:
            assert not any(name.startswith("on") or name == "src" for name in attributes)
            assert attributes.get("href", "data:,") == "data:,"
            assert not any(word in attributes.get(name, "") for name in ("d", "cx", "cy") for word in ("nan", "inf"))
        assert "could not be drawn" not in self.html


@cache
def example(kind):
    return fit(kind, **get_kind(kind).examples()[0].request)


def portfolio(entities, periods=4, seed=1):
    generator = np.random.default_rng(seed)
    risk, period = np.repeat(np.arange(entities), periods), np.tile(np.arange(1, periods + 1), entities)
    weight = generator.uniform(1, 50, len(risk))
    value = generator.gamma(20, 5, entities)[risk] + period * generator.normal(2, 1, entities)[risk]
    value += generator.normal(0, 20, len(risk)) / np.sqrt(weight)
    return {"risk": risk, "region": risk % 3, "period": period, "value": value, "weight": weight}


def models(risk="risk"):
    experience = {"value": "value", "weight": "weight"}
    return {
        "buhlmann-straub": {"entity": risk, **experience},
        "hierarchical": {"levels": ["region", risk], **experience},
        "regression": {"entity": risk, "terms": ["period"], **experience},
        "crossed": {"factors": [risk, "period"], **experience},
        "glm": {"response": "value", "weight": "weight", "family": "gamma", "terms": [risk]},
        "glm-credibility": {"entity": risk, "response": "value", "terms": ["period"], "draws": 200},
        "triangle-reserve": {"origin": "period", "development": "age", "value": "value", "by": [risk]},
    }


@pytest.mark.parametrize("kind", KIND_NAMES)
def test_every_kind_has_its_plots_and_what_is_needed_to_repeat_it(kind):
    done = example(kind)
    page = Page(done)
    page.assert_sound()
    for title in REQUIRED_PLOTS.get(kind, ()):
        assert any(heading.startswith(title) for heading in page.texts["h3"])
    assert all(fact in page.html for fact in ("f-1", "2025-03-04", "9.8.7", "c0ffee"))
    shown, settings = json.loads(page.texts["pre"][0]), done.request.settings()
    table = {"dataset": "any"} if "dataset" in type(done.request).model_fields else {}
    assert type(done.request).model_validate(shown | table).settings() == settings


def test_the_figures_are_hachemeisters():
    cells = Page(example("buhlmann-straub")).texts["td"]
    # actuar: 1683.713, 89638.73, and for the first state 0.9847404 and 2055.165.
    assert {"1,683.7", "89,639", "0.9847", "2,055"} <= set(cells)


def test_a_parameter_stands_beside_its_standard_error():
    done = fit("hierarchical", portfolio(30), **models()["hierarchical"], method="reml")
    cells, parameters = Page(done).texts["td"], done.result.parameters
    estimate, error = (float(cell.replace(",", "")) for cell in cells[cells.index("risk") + 1 :][:2])
    assert estimate == pytest.approx(parameters.between_variances["risk"], rel=1e-4)
    assert error == pytest.approx(parameters.standard_errors.between_variances["risk"], rel=1e-2)


@pytest.mark.parametrize(
    ("kind", "method", "is_noted"),
    [("hierarchical", "ohlsson", False), ("crossed", "reml", False), ("crossed", "dannenburg", True)],
)
def test_a_method_with_no_errors_for_its_variances_says_so(kind, method, is_noted):
    page = render_report(fit(kind, portfolio(30), **models()[kind] | {"method": method}), PROVENANCE)
    assert ("gives no standard errors" in page) == is_noted


@pytest.mark.parametrize("kind", models())
def test_users_text_stays_text(kind):
    data, name = portfolio(len(LABELS)), "<b>risk</b>"
    data |= {name: np.array(LABELS)[data["risk"]], "age": np.ones(len(data["risk"]))}
    page = Page(fit(kind, data, **models(name)[kind]), replace(PROVENANCE, name="</title><script>"))
    page.assert_sound()
    for label in LABELS:
        assert any(label in cell for cell in page.texts["td"])
    assert page.texts["h1"] == ["</title><script>"]


@pytest.mark.parametrize("kind", list(models())[:4])
def test_a_large_portfolio_gives_a_small_page(kind):
    page = Page(
        fit(kind, portfolio(100_000, 3), **models()[kind], **{"method": "dannenburg"} if kind == "crossed" else {})
    )
    page.assert_sound()
    assert len(page.html.encode()) < 500_000


@pytest.mark.parametrize("kind", list(models())[:4])
@pytest.mark.parametrize("unit", [1e-30, -1, 1e30])
def test_any_unit_can_be_drawn(kind, unit):
    data = portfolio(20)
    Page(fit(kind, data | {"value": data["value"] * unit}, **models()[kind])).assert_sound()


def test_a_warning_says_what_to_do():
    data = {"risk": [1, 1, 2, 2], "value": [1.0, 3.0, 1.0, 3.0]}
    page = Page(fit("buhlmann-straub", data, entity="risk", value="value"))
    page.assert_sound()
    assert "variance_truncated" in page.texts["code"]
    assert "What to do." in page.texts["strong"]


def test_a_fit_that_did_not_converge_says_so_first():
    done = example("buhlmann-straub")
    stalled = replace(done.result, diagnostics=done.result.diagnostics.model_copy(update={"converged": False}))
    assert "did not converge" in Page(replace(done, result=stalled)).texts["p"][1]


def test_a_new_kind_gets_a_plain_report():
    done = example("buhlmann-straub")
    page = Page(replace(done, kind=replace(done.kind, name="new", report=Report())))
    assert page.texts["h2"] == ["Finding", "Warnings", "Parameters", "Entities", "Method", "To repeat this fit"]


def test_a_plot_that_fails_leaves_the_rest():
    done = example("buhlmann-straub")
    page = Page(replace(done, kind=replace(done.kind, report=Report(plots=["reserves.origins"]))))
    assert "could not be drawn" in page.html
    assert "1,683.7" in page.texts["td"]


def test_threads_give_the_same_pages():
    fits = [example(kind) for kind in KIND_NAMES[:4]] * 3
    with ThreadPoolExecutor(4) as pool:
        pages = list(pool.map(lambda done: render_report(done, PROVENANCE), fits))
    assert pages == [render_report(done, PROVENANCE) for done in fits]


def test_a_failed_triangle_is_explained_and_not_plotted_as_no_reserve():
    cells = [(1, 1, 10), (1, 2, 15), (1, 3, 16), (2, 1, 12), (2, 2, 17), (3, 1, 11)]
    groups = {f"g{number}": cells for number in range(50)} | {"broken": cells * 2}
    rows = [{"line": line, "year": o, "age": a, "paid": p} for line, part in groups.items() for o, a, p in part]
    page = Page(fit("triangle-reserve", rows, origin="year", development="age", value="paid", by=["line"]))
    assert any(text.startswith('"broken" failed.') and "duplicate" in text for text in page.texts["p"])
    assert "Shown are 15 of 50," in page.html
    assert "Discounted" not in page.texts["th"]


def test_ratios_to_payroll_are_in_plain_digits():
    data = portfolio(30)
    page = Page(fit("buhlmann-straub", data | {"value": data["value"] * 9e-7}, **models()["buhlmann-straub"]))
    entities = page.texts["td"][-30 * 6 :]
    assert not any("e−" in text for text in entities + page.texts["text"])

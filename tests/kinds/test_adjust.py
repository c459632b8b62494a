"""Development, trend and on-levelling before credibility, against data that the test adjusts itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import credence
from app.problems import ProblemError

YEARS = np.arange(2020, 2026)
DEVELOPMENT = dict(zip(map(str, YEARS), [0.99, 1.0, 1.05, 1.15, 1.4, 2.1], strict=True))
ON_LEVEL = dict(zip(map(str, YEARS), [1.2, 1.2, 1.12, 1.08, 1.03, 1.0], strict=True))
ADJUST = {"development": DEVELOPMENT, "trend": {"rate": 0.05, "to": "2027-01-01"}, "on_level": ON_LEVEL}
MODELS = {
    "buhlmann-straub": {"entity": "risk"},
    "hierarchical": {"levels": ["region", "risk"]},
    "crossed": {"factors": ["region", "use"], "method": "dannenburg"},
    "regression": {"entity": "risk", "terms": ["year"], "method": "hachemeister"},
}


def book():
    random = np.random.default_rng(3)
    region, use, at = np.indices((5, 4, 6)).reshape(3, -1)
    premium = random.uniform(50, 900, len(at))
    level = 0.6 + random.normal(0, 0.1, 5)[region] + random.normal(0, 0.08, (5, 4))[region, use]
    losses = premium * level * random.gamma(premium / 5, 5 / premium) / np.array([*DEVELOPMENT.values()])[at]
    columns = {"risk": 4 * region + use, "region": region, "use": use, "year": YEARS[at]}
    return columns | {"premium": premium, "losses": losses}


def fitted(adjust, data=None, kind="buhlmann-straub", **fields):
    columns = {"total": "losses", "weight": "premium", "period": "year"}
    return credence.fit(kind, data or book(), **{**MODELS[kind], **columns, **fields}, adjust=adjust)


def factors(fit, name):
    return fit.table("adjustments").column(name).to_pylist()


def labelled(labels):
    count = len(labels)
    return {
        "risk": [1] * count + [2] * count,
        "year": labels * 2,
        "premium": [1] * 2 * count,
        "losses": [*range(2 * count)],
    }


@pytest.mark.parametrize("kind", MODELS)
def test_a_fit_is_that_of_the_adjusted_data(kind):
    data = book()
    development, on_level = (np.array([each[str(year)] for year in data["year"]]) for each in (DEVELOPMENT, ON_LEVEL))
    ultimate = data["losses"] * development * 1.05 ** (2027 - (data["year"] + 0.5))
    premium = data["premium"] * on_level
    direct = data | {"ratio": ultimate / premium, "premium": premium / np.maximum(development, 1)}
    rows = [{"risk": 6, "region": 1, "use": 2, "year": 2026}, {"risk": 19, "region": 4, "use": 3, "year": 2026}]
    ours, theirs = fitted(ADJUST, kind=kind), fitted(None, direct, kind, total=None, value="ratio")
    for field in ("premium", "standard_error"):
        assert_allclose(*([quote[field] for quote in fit.quote(rows)] for fit in (ours, theirs)), rtol=1e-9)

    def by_year(values):
        return np.bincount(data["year"] - 2020, values)

    assert factors(ours, "period") == [*DEVELOPMENT]
    assert_allclose(factors(ours, "mean"), by_year(data["losses"]) / by_year(data["premium"]))
    assert_allclose(factors(ours, "adjusted_losses"), by_year(ultimate))
    assert_allclose(factors(ours, "adjusted_mean"), by_year(ultimate) / by_year(premium))
    assert_allclose(factors(ours, "adjusted_weight"), by_year(direct["premium"]))


def test_ratios_and_wide_tables_are_adjusted_as_totals_are():
    data, rows = book(), [{"risk": 3}]
    wide = {"risk": np.arange(20)}
    for name in ("losses", "premium"):
        wide |= {f"{name} {year}": data[name][data["year"] == year] for year in YEARS}
    others = [
        fitted(ADJUST, data | {"ratio": data["losses"] / data["premium"]}, total=None, value="ratio"),
        fitted(ADJUST, wide, total=None, weight=None, total_columns="losses *", weight_columns="premium *"),
    ]
    assert_allclose([fit.quote(rows)[0]["premium"] for fit in others], fitted(ADJUST).quote(rows)[0]["premium"])


def test_weighing_by_maturity_beats_developing_alone():
    random, errors = np.random.default_rng(1), np.zeros(2)
    risk, at = np.indices((1500, 4)).reshape(2, -1)
    development, truth = np.array([1, 1.2, 2, 10]), random.gamma(4, 0.25, 1500)
    data = {"risk": risk, "year": at + 1, "premium": np.full(len(at), 2)}
    data["losses"] = random.poisson(2 * truth[risk] / development[at])
    ours = fitted({"development": dict(zip("1234", development.tolist(), strict=True))}, data)
    naive = fitted(None, data | {"losses": data["losses"] * development[at]})
    errors = [np.mean((fit.table("entities").column("premium").to_numpy() - truth) ** 2) for fit in (ours, naive)]
    # The best linear estimate has the error a(1 − Z), with a = 1/4, k = 4 and the weight 2 Σ 1/development.
    assert errors[0] == pytest.approx(0.25 * 4 / (4 + 2 * (1 / development).sum()), rel=0.1)
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    ("labels", "to", "years"),
    [
        ([2021, 2022, 2024], 2026, [5, 4, 2]),
        ([2019, 2021, 2023], "2026-07-01", [7, 5, 3]),
        ([2019, 2021, 2023], 20260701, [7, 5, 3]),
        ([2019, 2021, 2023], "1 July 2026", [7, 5, 3]),
        ([2024.25, 2024.5, 2024.75], 2026.5, [2.25, 2, 1.75]),
        (["2024Q3", "2024Q4", "2025Q1"], "2026-01-01", [1.375, 1.125, 0.875]),
        (["2024Q3", "2024Q4", "2025Q1"], 2026, [1.875, 1.625, 1.375]),
        (["2024-11", "2024-12", "2025-01"], "2025-04", [5 / 12, 4 / 12, 3 / 12]),
        (["2022-01-01", "2023-01-01", "2024-01-01"], "2025-07-01", [3, 2, 1]),
        (["2021/22", "2022/23", "2023/24"], "2025/26", [4, 3, 2]),
        ([1, 2, 3], 5, [4, 3, 2]),
    ],
)
def test_trend_runs_from_the_middle_of_each_period(labels, to, years):
    fit = fitted({"trend": {"rate": 0.1, "to": to}}, labelled(labels))
    assert_allclose(factors(fit, "trend"), 1.1 ** np.array(years))


def test_a_year_s_factor_holds_for_quarters_that_have_none_of_their_own():
    fit = fitted({"on_level": {"2025Q1": 1.05, "2024": 1.1, "2025": 1}}, labelled(["2024Q4", "2025Q1", "2025Q2"]))
    assert factors(fit, "on_level") == [1.1, 1.05, 1]


def test_only_old_periods_are_taken_as_developed_and_only_recent_ones_as_on_level():
    fit = fitted({"development": {"2024": 1.4, "2025": 2}, "on_level": {"2020": 1.1}})
    assert factors(fit, "development") == [1, 1, 1, 1, 1.4, 2]
    assert factors(fit, "on_level") == [1.1, 1, 1, 1, 1, 1]
    assert [notice.code for notice in fit.warnings].count("factor_assumed") == 2


def triangle(**fields):
    cells = [(line, year, age) for line in (1, 2) for year in YEARS.tolist() for age in range(1, 2027 - year)]
    rows = [{"line": line, "year": year, "age": age, "paid": year * (1 + line * age)} for line, year, age in cells]
    return credence.fit("triangle-reserve", rows, origin="year", development="age", value="paid", **fields)


def test_a_triangle_gives_its_factors_to_ultimate():
    ages = 2026 - YEARS
    one = fitted({"development": {"fit": triangle(where={"line": 1}, tail=1.1)}})
    assert_allclose(factors(one, "development"), 1.1 * 7 / (1 + ages))
    chosen = fitted({"development": {"fit": triangle(by=["line"]), "group": [2]}})
    assert_allclose(factors(chosen, "development"), 13 / (1 + 2 * ages))


@pytest.mark.parametrize(
    ("adjust", "fields", "message"),
    [
        (lambda: {"development": {"2023": 1.2, "2025": 2}}, {}, 'no factor for "2024"'),
        (lambda: {"development": {"2023": 1.2, "2024": 2}}, {}, 'no factor for "2025"'),
        (lambda: {"on_level": {"2024": 1.1, "2025": 1}}, {}, 'no factor for "2020", "2021"'),
        (lambda: {"on_level": {"1999": 1.1}}, {}, "Write them alike"),
        (lambda: {"on_level": {"2020Q1": 1.1}}, {}, "Write them alike"),
        (lambda: {"on_level": {"last": 1.1}}, {}, '"last", which is not a period'),
        (lambda: {"on_level": {"2020": 1.1, "2020.0": 1.2}}, {}, 'two factors for "2020"'),
        (lambda: {"development": {"2025": 0}}, {}, r"`adjust.development.2025`: Input should be greater"),
        (lambda: {"trend": {"rate": 0.05, "to": "soon"}}, {}, "Give a period such as"),
        (lambda: {"trend": {"rate": 0.05, "to": "2026-02-30"}}, {}, "Give a period such as"),
        (lambda: {"trend": {"rate": 0.05, "to": 2026.5}}, {}, "or a date such as"),
        (lambda: {"trend": {"rate": 50, "to": 2030}}, {}, "over a million times"),
        (lambda: {"trend": {"rate": 0.1, "to": "2026-01-01"}}, {"data": labelled(["2021/22", "2022/23"])}, "month"),
        (lambda: {"trend": {"rate": 0.1, "to": "2026-01-01"}}, {"data": labelled([1, 2])}, 'such as "2"'),
        (dict, {}, "Give `development`, `trend` or `on_level`"),
        (lambda: ADJUST, {"period": None}, "`adjust` needs `period`"),
        (lambda: {"development": {"fit": fitted(None)}}, {}, "no factors to ultimate"),
        (lambda: {"development": {"fit": triangle(by=["line"])}}, {}, 'Choose one in `group`, from "1", "2"'),
        (lambda: {"development": {"fit": triangle(by=["line"]), "group": [3]}}, {}, 'no triangle for "3"'),
    ],
)
def test_bad_input_is_named(adjust, fields, message):
    with pytest.raises(ProblemError, match=message) as caught:
        fitted(adjust(), **fields)
    assert caught.value.status == 422

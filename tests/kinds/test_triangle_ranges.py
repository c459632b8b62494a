"""The table `percentiles` of every method, and the bootstrap."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from app.kinds.local import fit
from app.problems import ProblemError
from tests.environment import shared
from tests.simulated_insurers import POOLED, simulate_market

MARKET = simulate_market(1, insurers=4, claims=600)
COLUMNS = {name: POOLED[name] for name in ("origin", "development", "value", "by")}


def reserve(table=None, **fields):
    return fit("triangle-reserve", MARKET.table() if table is None else table, **COLUMNS | fields).result


def percentiles(result, group=None):
    return np.array([row["reserve"] for row in result.tables["percentiles"].to_pylist() if row["group"] == group])


def taylor_ashe(**fields):
    columns = {"origin": "origin", "development": "development", "value": "cumulative"}
    return fit("triangle-reserve", shared("data/public/taylor_ashe.csv"), **columns, **fields).result


def test_the_lognormal_rests_on_macks_published_figures():
    variance = np.log1p((2_447_095 / 18_680_856) ** 2)
    lognormal = stats.lognorm(np.sqrt(variance), scale=18_680_856 * np.exp(-variance / 2))
    assert percentiles(taylor_ashe()) == pytest.approx(lognormal.ppf([0.05, 0.25, 0.5, 0.75, 0.95, 0.995]), rel=1e-6)


def test_the_bootstrap_agrees_with_chainladder_and_with_the_formula():
    """The percentiles are those of benchmarks/peers/bootstrap_chainladder.py with 40,000 draws. The error is that of
    the quasi-Poisson `glm` of origin and age in R, by the delta method.
    """
    result = taylor_ashe(distribution="bootstrap", draws=40_000, percentiles=[0.05, 0.25, 0.5, 0.75, 0.95])
    assert percentiles(result) == pytest.approx([14_320_666, 16_788_505, 18_640_663, 20_665_744, 23_945_604], rel=0.012)
    assert result.parameters.bootstrap_standard_error == pytest.approx(2_945_661, rel=0.03)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"distribution": "bootstrap", "draws": 4000},
        {"distribution": "bootstrap", "draws": 4000, "tail": 1.1, "selected_factors": {2: 2.2}, "periods": 4},
        {"method": "pooled"},
        {"method": "cape-cod", "premium": "premium"},
        {"method": "credibility", "premium": "premium", "tail": "exponential"},
        {"method": "benktander", "premium": "premium", "loss_ratio": 0.7},
        {"method": "bornhuetter-ferguson", "premium": "premium", "loss_ratio": 0.7},
    ],
    ids=str,
)
def test_every_method_has_a_range_about_each_reserve_and_about_the_total(fields):
    result, together, apart = (reserve(**fields, **more) for more in ({}, {"correlation": 1}, {"correlation": 0}))
    groups = result.tables["groups"].to_pylist()
    for row in [*groups, {"group": None, "reserve": result.parameters.reserve}]:
        values = percentiles(result, row["group"])
        assert (np.diff(values) > 0).all()
        assert values[2] == pytest.approx(row["reserve"], rel=0.03)
    assert result.tables["origins"]["standard_error"].null_count == 0
    assert percentiles(apart)[-1] < percentiles(result)[-1] < percentiles(together)[-1]
    assert percentiles(together) == pytest.approx(sum(percentiles(result, row["group"]) for row in groups), rel=0.02)


def test_copies_of_one_triangle_are_found_to_move_together():
    one = MARKET.table().filter(MARKET.table()["insurer"].to_numpy() == 0)
    copy = one.set_column(0, "insurer", pa.array([1] * len(one))).set_column(3, "paid", [one["paid"].to_numpy() * 3])
    result, alone = reserve(pa.concat_tables([one, copy])), reserve(one, by=[])
    assert result.parameters.correlation == pytest.approx(1)
    assert percentiles(result) == pytest.approx(4 * percentiles(alone))
    assert result.parameters.standard_error == pytest.approx(np.sqrt(10) * alone.parameters.standard_error)
    assert result.parameters.one_year_standard_error == pytest.approx(
        np.sqrt(10) * alone.parameters.one_year_standard_error
    )


def test_the_bootstrap_follows_its_seed_and_the_unit_of_money():
    fields = {"distribution": "bootstrap", "draws": 500}
    first = percentiles(reserve(**fields))
    assert percentiles(reserve(MARKET.table(unit=1e-3), **fields)) == pytest.approx(first / 1000)
    assert (percentiles(reserve(**fields, seed=1)) != first).all()


def test_a_triangle_with_no_noise_has_no_range_and_one_too_small_to_resample_says_so():
    cells = [(0, origin, age, 100.0 * (origin + 1) * age) for origin in range(4) for age in range(1, 5 - origin)]
    cells += [(1, 2, 1, 10.0), (1, 2, 2, 20.0), (1, 3, 1, 0.01)]
    table = pa.table(list(map(list, zip(*cells, strict=True))), ["insurer", "origin", "age", "paid"])
    result = reserve(table, distribution="bootstrap", draws=100)
    assert percentiles(result, ["0"]) == pytest.approx(2000)
    assert percentiles(result, ["1"]).tolist() == [None] * 6
    assert "bootstrap_not_possible" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"percentiles": [75]}, "percentiles"),
        ({"method": "pooled", "distribution": "bootstrap"}, "is the chain ladder's"),
    ],
)
def test_bad_requests_are_refused(fields, words):
    with pytest.raises(ProblemError, match=words):
        reserve(**fields)

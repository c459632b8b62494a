"""The pooled method, against markets whose later payments are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import credence
from app.kinds.local import fit
from app.problems import ProblemError
from tests.simulated_insurers import POOLED, Market, fit_pooled, simulate_market

MARKET, SMALL = simulate_market(1, insurers=40), simulate_market(2, insurers=6, years=7)


def column(result, name, table="groups"):
    return np.array(result.tables[table][name].to_pylist(), dtype=float)


def codes(result):
    return {warning.code for warning in result.warnings}


def miss(result, market):
    return np.median(np.abs(column(result, "reserve") / market.outcomes - 1))


def only(market, insurers):
    return replace(market, **{name: getattr(market, name)[insurers] for name in ("paid", "reported", "premiums")})


def changed(table, name, change):
    return table.set_column(table.column_names.index(name), name, pa.array(change(table[name].to_numpy())))


@cache
def industry(**fields):
    return fit("triangle-reserve", MARKET.table(), **POOLED | fields)


@pytest.mark.parametrize(
    "market",
    [MARKET, simulate_market(3, 20, years=5, periods_a_year=4, mean_lag=1.2, claims=300)],
    ids=["years", "quarters"],
)
def test_it_beats_the_chain_ladder_with_whatever_columns_there_are(market):
    ladder = miss(fit_pooled(market.table(), method="chain-ladder"), market)
    for fields, share in (({}, 0.6), ({"premium": None}, 0.6), ({"reported": None}, 0.95)):
        result = fit_pooled(market.table(), **fields)
        assert miss(result, market) < share * ladder
        assert result.parameters.reserve == pytest.approx(market.outcomes.sum(), rel=0.07)


@pytest.mark.parametrize("fields", [{}, {"reported": None}])
def test_claims_in_mostly_empty_cells_are_not_taken_for_outliers(fields):
    market = simulate_market(6, 16, years=7, periods_a_year=4, claims=25)
    assert np.mean(np.diff(market.paid)[market.known[:, :, 1:]] == 0) > 0.6
    assert fit_pooled(market.table(), **fields).parameters.reserve == pytest.approx(market.outcomes.sum(), rel=0.15)


def test_triangles_with_one_exact_pattern_are_completed_exactly():
    premiums = np.array([[1.0], [4], [9]]) * 1.1 ** np.arange(6)
    paid = premiums[:, :, None] * np.array([0.2, 0.45, 0.6, 0.68, 0.71, 0.72])
    market = Market(paid, 0.2 * paid + 0.8 * paid[:, :, -1:], premiums)
    for fields in ({}, {"reported": None}):
        assert column(fit_pooled(market.table(), **fields), "reserve") == pytest.approx(market.outcomes, rel=1e-3)


@pytest.mark.parametrize("fields", [{}, {"reported": None, "premium": None}])
def test_nothing_depends_on_the_unit_of_money_or_of_premium(fields):
    plain = fit_pooled(SMALL.table(), **fields)
    for unit in (1e-6, 1e9):
        other = fit_pooled(changed(SMALL.table(unit=unit), "premium", lambda values: values * 37), **fields)
        assert column(other, "reserve", "percentiles") == pytest.approx(unit * column(plain, "reserve", "percentiles"))
        assert column(other, "credibility") == pytest.approx(column(plain, "credibility"))


def test_nothing_after_the_valuation_reaches_a_fit():
    whole = SMALL.table(np.ones(SMALL.paid.shape, dtype=bool))
    is_later = whole["origin"].to_numpy() + whole["age"].to_numpy() > 2015
    expected = fit_pooled(whole.filter(~is_later))
    for name in ("paid", "reported", "premium"):
        whole = changed(
            whole, name, lambda values: np.where(is_later, values * np.linspace(-3, 9, len(values)), values)
        )
    found = fit_pooled(whole, valuation=2014)
    for table, name in (("origins", "reserve"), ("percentiles", "reserve"), ("factors", "credibility")):
        assert column(found, name, table) == pytest.approx(column(expected, name, table), rel=1e-9, nan_ok=True)
    assert "pooled" in found.tables["methods"]["method"].to_pylist()


def test_pools_do_not_borrow_from_each_other():
    lines = [SMALL.table(), only(MARKET, slice(5)).table(unit=1e4)]
    table = pa.concat_tables(t.append_column("line", pa.array([at] * len(t))) for at, t in enumerate(lines))
    result = fit_pooled(table, by=["line", "insurer"], pool=["line"])
    for name in ("reserve", "standard_error"):
        assert column(result, name) == pytest.approx(
            np.concatenate([column(fit_pooled(t), name) for t in lines]), rel=0.01
        )


def test_credibility_rises_with_the_data_and_with_the_differences_in_a_pool():
    result = industry().result
    assert np.corrcoef(column(result, "credibility"), np.log(MARKET.premiums.sum(axis=1)))[0, 1] > 0.6
    by_age = column(result, "credibility", "factors").reshape(40, 10).mean(axis=0)
    assert by_age[0] > by_age[4] > by_age[8] > 0
    alike = fit_pooled(simulate_market(1, insurers=40, differences=0).table())
    assert column(alike, "credibility").mean() < column(result, "credibility").mean() < 1
    ladder = fit_pooled(MARKET.table(), method="chain-ladder")
    own, plain = (
        column(r, name, "factors").reshape(40, 10)[:, :9] for r, name in ((result, "own_factor"), (ladder, "factor"))
    )
    assert own == pytest.approx(plain)


def test_junk_neither_fails_a_pool_nor_drags_it():
    clean, random = only(MARKET, slice(8)), np.random.default_rng(4)
    one = clean.paid[0]
    paid = np.array([0 * one, -one, one - one.mean(), 1e4 * one.mean() * random.random(one.shape), one * 0 + 5, one])
    reported = np.array([*(paid[:5] * random.uniform(1, 3, paid[:5].shape)), 0 * one])
    premiums = clean.premiums[0] * np.array([[1], [1], [0], [1e-3], [1e6], [-1]])
    parts = zip((clean.paid, clean.reported, clean.premiums), (paid, reported, premiums), strict=True)
    result = fit_pooled(Market(*map(np.concatenate, parts)).table())
    assert result.tables["groups"]["status"].to_pylist().count("failed") == 1
    assert column(result, "reserve")[:8] == pytest.approx(column(fit_pooled(clean.table()), "reserve"), rel=0.04)
    assert codes(result) >= {"left_out_of_pool", "premium_missing", "reported_not_used"}


def test_a_young_triangle_gets_its_later_ages_from_the_pool():
    cells = MARKET.known.copy()
    cells[:15, :7] = False
    result = fit_pooled(MARKET.table(cells))
    outcomes = (np.diff(MARKET.paid, axis=2, prepend=0) * ~MARKET.known)[:15, 7:].sum(axis=(1, 2))
    assert column(result, "reserve")[:15].sum() == pytest.approx(outcomes.sum(), rel=0.08)
    assert (column(result, "tail_factor")[:15] > 1.3).all()
    assert column(result, "amount", "cash_flows").sum() == pytest.approx(result.parameters.reserve)


def test_one_triangle_with_a_benchmark_gets_what_it_would_in_the_pool():
    others = fit("triangle-reserve", only(MARKET, slice(4, None)).table(unit=1e-3), **POOLED)
    for fields in ({}, {"reported": None}):
        inside = industry(**fields).result
        for insurer in range(4):
            result = fit_pooled(only(MARKET, [insurer]).table(), by=[], benchmark=others, **fields)
            assert result.parameters.reserve == pytest.approx(column(inside, "reserve")[insurer], rel=0.07)
            assert result.parameters.standard_error == pytest.approx(
                column(inside, "standard_error")[insurer], rel=0.35
            )
            assert 0 < result.parameters.credibility < 1
            assert "pool_of_one" not in codes(result)


def test_a_benchmark_completes_single_cells_and_survives_export(tmp_path):
    credence.fit("triangle-reserve", MARKET.table(), **POOLED).export(path := tmp_path / "industry.json")
    cells = MARKET.known & (np.arange(10) == 9)[:, None]
    result = fit_pooled(MARKET.table(cells), benchmark=path)
    assert result.parameters.reserve == pytest.approx((MARKET.paid[:, 9, -1] - MARKET.paid[:, 9, 0]).sum(), rel=0.1)
    assert (column(result, "credibility") < 1e-9).all()
    assert result.parameters.standard_error > 0


def test_a_benchmark_of_several_lines_is_matched_by_its_pool_columns():
    slow, fast = simulate_market(5, 8, 6), simulate_market(5, 8, 6, mean_lag=0.6)
    lines = {
        name: m.table().append_column("line", pa.array([name] * 168)) for name, m in (("slow", slow), ("fast", fast))
    }
    both = fit(
        "triangle-reserve", pa.concat_tables(lines.values()), **POOLED | {"by": ["line", "insurer"], "pool": ["line"]}
    )
    mine = lines["slow"].filter(pc.field("insurer") == 0)
    expected = fit_pooled(mine, by=[], benchmark=fit("triangle-reserve", lines["slow"], **POOLED)).parameters.reserve
    assert fit_pooled(mine, by=[], benchmark=both).parameters.reserve == pytest.approx(expected)
    with pytest.raises(ProblemError, match='a collective for each value of "line"'):
        fit_pooled(mine.drop_columns("line"), by=[], benchmark=both)
    with pytest.raises(ProblemError, match='but not "other"'):
        fit_pooled(changed(mine, "line", lambda names: ["other"] * len(names)), by=[], benchmark=both)


def test_a_benchmark_that_lacks_ages_or_case_reserves_says_so():
    short = fit("triangle-reserve", SMALL.table(), **POOLED | {"reported": None})
    result = fit_pooled(only(MARKET, slice(3)).table(), benchmark=short)
    assert codes(result) >= {"not_in_benchmark", "reported_not_used"}
    assert result.parameters.reserve == pytest.approx(MARKET.outcomes[:3].sum(), rel=0.3)


def test_a_pool_of_one_rests_on_itself_and_says_so():
    market = only(MARKET, slice(20))
    result = fit_pooled(market.table(), pool=["insurer"])
    assert "pool_of_one" in codes(result)
    assert (column(result, "credibility") == 1).all()
    assert miss(result, market) < miss(fit_pooled(market.table(), method="chain-ladder"), market)


def test_case_reserves_may_be_missing_from_old_diagonals_or_below_the_payments_in_a_cell():
    table = MARKET.table()
    is_old = table["origin"].to_numpy() + table["age"].to_numpy() < 2016
    table = changed(table, "reported", lambda values: np.where(np.arange(len(values)) == 9, 0, values))
    result = fit_pooled(changed(table, "reported", lambda values: pa.array(values, mask=is_old)))
    assert "reported_below_paid" in codes(result)
    assert miss(result, MARKET) < 0.6 * miss(industry(reported=None).result, MARKET)


def test_a_tail_is_added_to_the_last_age_and_to_the_error():
    plain, given, fitted = (fit_pooled(SMALL.table(), tail=tail) for tail in (1, 1.5, "exponential"))
    assert given.parameters.ultimate == pytest.approx(1.5 * plain.parameters.ultimate)
    assert given.parameters.standard_error > 1.5 * plain.parameters.standard_error
    assert "case_reserves_remain" in codes(plain) - codes(given)
    beyond = fitted.parameters.reserve - plain.parameters.reserve
    ladders = [
        fit_pooled(SMALL.table(), method="chain-ladder", tail=tail).parameters.reserve for tail in (1, "exponential")
    ]
    assert beyond == pytest.approx(ladders[1] - ladders[0], rel=0.5)


def test_an_excluded_step_is_not_fitted():
    table, first = SMALL.table(), {"origin": 2015, "age": 1, "group": [0]}
    is_spoilt = (
        (table["insurer"].to_numpy() == 0) & (table["origin"].to_numpy() == 2015) & (table["age"].to_numpy() == 1)
    )
    spoilt = changed(table, "reported", lambda values: values * (1 + 5 * is_spoilt))
    assert fit_pooled(spoilt, exclude=[first]).parameters.reserve == pytest.approx(
        fit_pooled(table, exclude=[first]).parameters.reserve
    )


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (lambda: {"pool": ["line"]}, "which `by` does not"),
        (lambda: {"selected_factors": {1: 2}}, "no factors to select"),
        (lambda: {"value": "reported", "reported": "paid"}, "mostly below the payments"),
        (lambda: {"where": {"age": 1}}, "needs 2 to 241 ages"),
        (lambda: {"benchmark": industry(method="chain-ladder")}, "is a chain-ladder fit"),
        (lambda: {"benchmark": industry(), "valuation": 2014}, "would bring in what is held out"),
        (
            lambda: {"benchmark": fit("triangle-reserve", simulate_market(1, 3, 2, 4).table(), **POOLED)},
            "has origins of 3 months at the ages 3, 6, 9, … months, but this table has origins of 12",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(fields, words):
    with pytest.raises(ProblemError, match=words):
        fit_pooled(SMALL.table(), **fields())


def test_small_odd_pools_are_fitted_or_refused_and_never_crash():
    fitted = 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        market = simulate_market(seed, random.integers(1, 5), random.integers(1, 6), claims=random.choice([0.5, 3, 50]))
        market = replace(market, paid=market.paid - 900 * (random.random(market.paid.shape) < 0.05))
        cells = market.known & (random.random(market.premiums.shape) < 0.85)[:, :, None]
        fields = {"tail": [1, 1.1, "exponential"][seed % 3], "benchmark": None if seed % 4 else industry()}
        try:
            result = fit_pooled(market.table(cells), **fields, **dict.fromkeys(["reported", "premium"][: seed % 5]))
        except ProblemError as error:
            if error.code == "not_finite":
                raise
            continue
        fitted += 1
        assert abs(result.parameters.reserve) < 100 * (market.reported[:, :, -1].sum() + 1000), seed
        assert column(result, "amount", "cash_flows").sum() == pytest.approx(result.parameters.reserve, abs=1e-6), seed
    assert fitted > 30

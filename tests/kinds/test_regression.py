"""The regression kind: requests, tables, quotes and messages."""

import math

import numpy as np
import pytest

from app.examples import example_columns
from app.kinds.kind import Context
from app.kinds.local import fit
from app.kinds.regression import KIND
from app.limits import Limits
from app.problems import ProblemError, TooLargeError
from tests.estimators.regression.books import ordinary
from tests.estimators.regression.dense import Dense

FIELDS = {"entity": "state", "period": "quarter", "terms": ["quarter"], "value": "severity", "weight": "claims"}
STATES = example_columns("hachemeister")
NEXT = [{"state": 4, "quarter": 13}, {"state": "new", "quarter": 13}]


def states(columns=None, **fields):
    return fit("regression", STATES | (columns or {}), **FIELDS | fields)


def assert_same_quote(quote, other):
    assert quote.pop("outside_data") == other.pop("outside_data")
    assert quote == pytest.approx(other)


def codes(fitted):
    return [notice.code for notice in fitted.result.warnings]


def fit_book(book, **fields):
    columns = {"id": book.entity, "p": book.period, "y": book.values, "w": book.weights}
    columns |= {"t": book.terms[0], "x": book.fixed_terms[0]}
    data = {name: column.tolist() for name, column in columns.items()}
    names = {"entity": "id", "period": "p", "value": "y", "weight": "w", "terms": ["t"], "fixed_terms": ["x"]}
    return fit("regression", data, errors={"structure": book.errors}, **names | fields)


@pytest.mark.parametrize("errors", ["independent", "ma"])
@pytest.mark.parametrize("intercept", ["credible", "own"])
def test_quotes_have_the_dense_predictions_and_their_errors(intercept, errors):
    book, own = ordinary(3, fixed_terms=1, errors=errors), intercept == "own"
    fitted, dense = fit_book(book, intercept=intercept), Dense(book, own=own)
    parameters = fitted.result.parameters
    between = np.array(parameters.between_covariance)
    covariance = dense.covariance(between, parameters.within_variance, parameters.error_correlations)
    coefficients, inverse = dense.gls(covariance)
    for entity in [2, 9] if own else [2, 9, 99]:
        rows = book.entity == entity
        design = np.append(np.eye(14)[entity] if own else 1, [9, 0.4])
        random = np.array([1, 9 - (np.average(book.terms[0][rows], weights=book.weights[rows]) if own else 0)])
        shared = rows * (dense.random @ between @ random)
        gains = np.linalg.solve(covariance, shared)
        left = design - gains @ dense.design
        premium = gains @ book.values + left @ coefficients
        error = math.sqrt(random @ between @ random - gains @ shared + left @ inverse @ left)
        (quote,) = fitted.quote([{"id": entity, "t": 9, "x": 0.4}])
        assert (quote["premium"], quote["standard_error"]) == pytest.approx((premium, error))
        assert quote["lower"] < premium - 1.8 * error < premium + 1.959 * error < quote["upper"]
        assert quote["known_entity"] == (entity != 99)
        if not own:
            assert quote["collective"] == pytest.approx(design @ coefficients)
            assert quote["variance_explained"] == pytest.approx(gains @ shared / (random @ between @ random))


@pytest.mark.parametrize("trend", ["linear", "exponential"])
@pytest.mark.parametrize("method", ["hachemeister", "barycentric", "reml"])
def test_a_quote_is_made_up_of_its_parts(method, trend):
    fitted = states(method=method, trend=trend)
    (quote, new), row = fitted.quote(NEXT), fitted.summary()["tables"]["entities"]["items"][3]
    scale = np.exp if trend == "exponential" else float
    assert quote["own"] == pytest.approx(scale(np.dot(row["own_coefficients"], [1, 13])))
    assert quote["premium"] == pytest.approx(scale(np.dot(row["coefficients"], [1, 13])))
    weight = quote["credibility"]
    assert quote["premium"] == pytest.approx(weight * quote["own"] + (1 - weight) * quote["collective"])
    assert (new["premium"], new["credibility"], new["known_entity"]) == (quote["collective"], 0, False)
    assert new["own"] is None
    assert new["standard_error"] > quote["standard_error"]
    collective = np.array(fitted.result.parameters.collective_coefficients)
    blend = collective + np.array(row["credibility_matrix"]) @ (row["own_coefficients"] - collective)
    assert row["coefficients"] == pytest.approx(blend)


def test_an_exponential_trend_is_the_linear_fit_of_the_logarithm():
    fitted, linear = states(trend="exponential"), states({"severity": np.log(STATES["severity"]).tolist()})
    (quote, _), (logarithm, _) = fitted.quote(NEXT), linear.quote(NEXT)
    for name, side in {"premium": 0, "lower": -1.959964, "upper": 1.959964}.items():
        assert quote[name] == pytest.approx(math.exp(logarithm["premium"] + side * logarithm["interval_error"]))
    assert quote["standard_error"] == pytest.approx(quote["premium"] * logarithm["standard_error"])
    growth = fitted.quote([{"state": "new", "quarter": 14}])[0]["premium"] / quote["collective"] - 1
    assert fitted.result.parameters.growth_rates == pytest.approx({"quarter": growth})
    growth = fitted.quote([{"state": 4, "quarter": 14}])[0]["premium"] / quote["premium"] - 1
    assert fitted.summary()["tables"]["entities"]["items"][3]["growth_rates"] == pytest.approx([growth])


def test_noisy_logarithms_are_said_to_fall_short_of_the_mean():
    severities = (STATES["severity"] * np.random.default_rng(0).lognormal(0, 0.7, 60)).tolist()
    fitted = states({"severity": severities}, trend="exponential")
    rows = [
        {"state": state, "quarter": quarter} for state, quarter in zip(STATES["state"], STATES["quarter"], strict=True)
    ]
    total = np.dot(STATES["claims"], [quote["premium"] for quote in fitted.quote(rows)])
    assert fitted.result.parameters.retransformation_factor == pytest.approx(
        np.dot(STATES["claims"], severities) / total
    )
    assert "retransformation_bias" in codes(fitted)


@pytest.mark.parametrize("form", ["1{part:02}20{year}", "{part}{year}", "{year}.0{part}", "{year}{part}"])
def test_dates_packed_in_an_unknown_way_are_pointed_out(form):
    days = [float(form.format(part=part, year=year)) for year in (22, 23, 24) for part in (1, 2, 3, 4)]
    assert "read_as_slope" in codes(states({"quarter": [days[number - 1] for number in STATES["quarter"]]}))
    assert "read_as_slope" not in codes(states({"quarter": [5000 + number**2 for number in STATES["quarter"]]}))


def test_a_new_entity_among_own_intercepts_gets_the_portfolios_level_and_the_spread_of_levels():
    fitted, centre = states(intercept="own"), np.average(STATES["quarter"], weights=STATES["claims"])
    *known, new = fitted.quote([{"state": state, "quarter": centre} for state in (1, 2, 3, 4, 5, "new")])
    assert new["premium"] == pytest.approx(np.average(STATES["severity"], weights=STATES["claims"]))
    assert new["standard_error"] ** 2 == pytest.approx(sum((q["premium"] - new["premium"]) ** 2 for q in known) / 4)


@pytest.mark.parametrize(
    "spell",
    [
        lambda year, quarter: f"{year}Q{quarter + 1}",
        lambda year, quarter: f"{year}-{3 * quarter + 1:02}-01",
        lambda year, quarter: 100 * year + 3 * quarter + 3,
    ],
)
def test_periods_as_people_write_them_count_evenly(spell):
    labels = {number: spell(*divmod(4 * 1970 + number + 1, 4)) for number in range(1, 14)}
    fitted = states({"quarter": [labels[number] for number in STATES["quarter"]]})
    assert "term_counts_periods" in codes(fitted)
    assert_same_quote(fitted.quote([{"state": 4, "quarter": labels[13]}])[0], states().quote(NEXT)[0])
    with pytest.raises(ProblemError, match=r'Row 1 has "soon" for "quarter"\. Send a period such as'):
        fitted.quote([{"state": 4, "quarter": "soon"}])


MONTHS = [divmod(12 * 2023 + 6 + number, 12) for number in range(13)]


@pytest.mark.parametrize("period", ["quarter", None])
@pytest.mark.parametrize(
    "numbers",
    [
        [(93 + number) % 100 for number in range(13)],
        [float(f"{year}.{month + 1:02}") for year, month in MONTHS],
        [float(f"{month + 1}.{year}") for year, month in MONTHS],
        [100 * year + month + 1 for year, month in MONTHS],
        [2020 + number // 4 + (number % 4 + 1) / 10 for number in range(13)],
        [2020 + number / 4 for number in range(13)],
    ],
)
def test_periods_written_as_numbers_count_evenly(numbers, period):
    column = {"quarter": [numbers[number - 1] for number in STATES["quarter"]]}
    quote = states(column, period=period).quote([{"state": 4, "quarter": numbers[12]}])[0]
    assert quote["premium"] == pytest.approx(states().quote(NEXT)[0]["premium"])


def test_the_months_of_one_year_lead_on_into_the_next():
    fitted = states({"quarter": [float(f"2023.{number:02}") for number in STATES["quarter"]]})
    assert_same_quote(fitted.quote([{"state": 4, "quarter": 2024.01}])[0], states().quote(NEXT)[0])


@pytest.mark.parametrize("kind", ["glm", "glm-credibility"])
@pytest.mark.parametrize(("first", "is_warned"), [(93, True), (1993, False)])
def test_a_glm_warns_of_a_slope_in_periods_that_do_not_rise_evenly(kind, first, is_warned):
    years = [(first + number) % (100 if is_warned else 10_000) for number in STATES["quarter"]]
    fields = {"family": "gamma"} if kind == "glm" else {"entity": "state"}
    fitted = fit(kind, STATES | {"AccidentYear": years}, response="severity", terms=["AccidentYear"], **fields)
    assert ("read_as_slope" in codes(fitted)) == is_warned


def test_a_year_among_quarters_is_quoted_at_its_middle():
    fitted = states({"quarter": [f"{2021 + (number - 1) // 4}Q{(number - 1) % 4 + 1}" for number in STATES["quarter"]]})
    (middle,) = states().quote([{"state": 4, "quarter": 14.5}])
    assert_same_quote(fitted.quote([{"state": 4, "quarter": 2024}])[0], middle)


def test_a_given_intercept_among_own_intercepts_prices_new_entities_only():
    known, new = states(intercept="own", known={"collective_coefficients": [1000, 30]}).quote(NEXT)
    assert new["premium"] == pytest.approx(1000 + 13 * 30)
    without = states(intercept="own", known={"collective_coefficients": [None, 30]})
    assert known["premium"] == pytest.approx(without.quote(NEXT)[0]["premium"])


def test_a_distant_origin_changes_neither_premium_nor_error():
    fitted = states({"quarter": [number + 1e9 for number in STATES["quarter"]]}, period=None)
    assert_same_quote(fitted.quote([{"state": 4, "quarter": 13 + 1e9}])[0], states().quote(NEXT)[0])


def test_an_entity_with_one_row_has_a_premium_and_no_line_of_its_own():
    fitted = states({"state": ["short", *STATES["state"][1:]]})
    assert fitted.summary()["tables"]["entities"]["items"][-1]["own_coefficients"] is None
    (quote,) = fitted.quote([{"state": "short", "quarter": 1}])
    assert quote["collective"] < quote["premium"] < STATES["severity"][0]
    assert quote["credibility"] is None


def test_one_row_is_enough_when_the_structure_is_known():
    known = {"collective_coefficients": [100, 2], "within_variance": 60, "between_covariance": [[9, 0], [0, 1]]}
    row = {"state": 1, "quarter": 3, "severity": 118, "claims": 10}
    (quote,) = fit("regression", [row], known=known, **FIELDS).quote([row])
    assert (quote["premium"], quote["standard_error"]) == pytest.approx((106 + 12 * 18 / 24, math.sqrt(18 * 6 / 24)))


def test_two_rows_leave_reml_no_degree_of_freedom_and_still_get_premiums():
    fitted = states(
        where={"state": 1, "quarter": [1, 2]}, known={"within_variance": 9, "between_covariance": [[1, 0], [0, 1]]}
    )
    assert fitted.quote([{"state": 1, "quarter": 2}])[0]["premium"] == pytest.approx(STATES["severity"][1])


def test_a_column_for_each_period_gives_the_same_fit():
    wide = {"state": [1, 2, 3, 4, 5]}
    for name in ("severity", "claims"):
        wide |= {f"{name}.{number + 1}": STATES[name][number::12] for number in range(12)}
    columns = {"value_columns": "severity.*", "weight_columns": "claims.*"}
    fitted = fit("regression", wide, entity="state", period="quarter", terms=["quarter"], **columns)
    assert_same_quote(fitted.quote(NEXT)[0], states().quote(NEXT)[0])


def test_rows_of_no_weight_change_nothing():
    extra = {name: [*column, 0 if name == "claims" else column[0]] for name, column in STATES.items()}
    fitted = states(extra)
    assert "rows_ignored" in codes(fitted)
    assert fitted.result.parameters == states().result.parameters


@pytest.mark.parametrize(
    ("columns", "fields", "code"),
    [
        ({"quarter": [2000 + number for number in STATES["quarter"]]}, {"covariance": "diagonal"}, "distant_origin"),
        ({}, {"intercept": "own", "method": "ml"}, "biased_estimate"),
        ({}, {"method": "gee"}, "few_entities"),
        ({}, {"errors": {"structure": "ar"}, "known": {"error_correlations": [0.9]}}, "persistent_errors"),
    ],
)
def test_cautions(columns, fields, code):
    assert code in codes(states(columns, **fields))
    assert code not in codes(states(columns))


TWICE = {"twice": [2 * number + 1 for number in STATES["quarter"]]}
SIZE = {"size": [0.3 * state for state in STATES["state"]]}
REFUSALS = [
    ({}, {"terms": ["quartre"]}, 'Did you mean "quarter"'),
    ({"x": [1.5] * 7 + ["n.a.?"] + [2.5] * 52}, {"terms": ["x"]}, r'"x" has "n.a.\?" in row 8'),
    ({"x": [1.5] * 7 + [None] * 53}, {"fixed_terms": ["x"]}, '"x" has no value in row 8'),
    (TWICE, {"terms": ["quarter", "twice"]}, '"twice" is collinear with "quarter"'),
    (TWICE | SIZE, {"fixed_terms": ["size", "twice"]}, '"twice" is collinear with "quarter", so'),
    ({"x": [0.1] * 60}, {"terms": ["x"]}, '"x" has the same value in every row'),
    (SIZE, {"fixed_terms": ["size"], "intercept": "own"}, '"size" has the same value in every row of each entity'),
    ({}, {"where": {"state": 1}}, "only one entity"),
    ({}, {"where": {"quarter": [1, 2]}}, "No entity has enough periods.*at least 3 rows"),
    ({"state": [1] * 57 + [2, 3, 4]}, {"method": "iterative"}, "at least 2 entities with enough periods"),
    ({"severity": [5, 0] * 30}, {"trend": "exponential"}, '"severity" has a value that is not positive in row 2'),
    ({"severity": [1e-200, 3e-200] * 30}, {}, "Check the data for extreme values"),
    ({"severity": [1e200, 1] * 30}, {}, "left the range of floating point"),
    ({"quarter": [1, *STATES["quarter"][:-1]]}, {"errors": {"structure": "ar"}}, 'Rows 1 and 2 are both period "1"'),
    ({}, {"errors": {"structure": "ma"}, "period": None}, "need `period`"),
    ({}, {"fixed_terms": ["Quarter"]}, "named twice"),
    ({}, {"terms": ["severity"]}, "what the model predicts"),
    ({}, {"terms": [], "intercept": "own"}, "at least one column in `terms`"),
    ({}, {"method": "hachemeister", "errors": {"structure": "ma"}}, "does not take correlated `errors`"),
    ({}, {"method": "iterative", "fixed_terms": ["cohort"]}, "does not take `fixed_terms`"),
    ({}, {"method": "iterative", "known": {"between_covariance": [[None, 0], [0, 1]]}}, "with nulls"),
    ({}, {"known": {"fixed_coefficients": {"x": 1}}}, "not in `fixed_terms`"),
    ({}, {"known": {"collective_coefficients": [1]}}, "holds 1, but the model has 2"),
    ({}, {"known": {"between_covariance": [[1]]}}, "must have 2 rows"),
    ({}, {"known": {"between_covariance": [[1, 0], [0.5, 1]]}}, "not symmetric"),
    ({}, {"known": {"between_covariance": [[1, 0], [0, -1]]}}, "negative variance"),
    ({}, {"known": {"between_covariance": [[1, 3], [3, 4]]}}, "correlation beyond"),
    ({}, {"known": {"between_covariance": [[0, 3], [3, None]]}}, "correlation beyond"),
    ({}, {"known": {"between_covariance": [[1, 0], [0, 4]]}, "intercept": "own"}, "gives the intercept a variance"),
    ({}, {"known": {"between_covariance": [[1, 1], [1, 4]]}, "covariance": "diagonal"}, "covariance other than 0"),
    ({}, {"known": {"error_correlations": [0.8]}, "errors": {"structure": "ma"}}, "cannot have the correlations 0.8"),
]


@pytest.mark.parametrize(("columns", "fields", "message"), REFUSALS, ids=[message for *_, message in REFUSALS])
def test_bad_input_is_named(columns, fields, message):
    with pytest.raises(ProblemError, match=message) as caught:
        states(columns, **fields)
    assert caught.value.status == 422


def test_a_fit_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(TooLargeError, match="CREDENCE_FIT_MEMORY_BYTES"):
        KIND.run(KIND.request(data=STATES, **FIELDS), Context(limits=Limits(fit_memory_bytes=1000)))


def test_the_finding_gives_the_trend_in_words():
    # lme4 gives a slope of 27.753 and a slope variance of 553.16.
    fitted = states()
    assert 'rises by 27.75 for each unit of "quarter"' in KIND.finding(fitted.request, fitted.result)
    assert "standard deviation of 23.52" in KIND.finding(fitted.request, fitted.result)
    fitted = states({"severity": [-1000 * severity for severity in STATES["severity"]]})
    assert "falls by 27,753 for" in KIND.finding(fitted.request, fitted.result)


@pytest.mark.parametrize("method", ["hachemeister", "hachemeister-m", "iterative", "barycentric"])
def test_constant_values_need_no_repair(method):
    fitted = states({"severity": [5.0] * 60}, method=method)
    assert set(codes(fitted)) == {"boundary_estimate"}
    assert fitted.result.parameters.raw_between_covariance is None


def test_a_wholly_known_structure_has_no_sandwich_to_warn_of():
    known = {"collective_coefficients": [1500, 30], "within_variance": 5e7, "between_covariance": [[0, 0], [0, 0]]}
    fitted = states(method="gee", known=known)
    assert codes(fitted) == []
    assert str(fitted.quote(NEXT)[0]["credibility"]) == "0.0"


def test_a_quote_names_the_columns_that_lie_outside_the_data():
    fitted = states(fixed_terms=["claims"])
    rows = [(4, 12, 500), (4, 1, 287), (4, 13, 500), (4, 0, 1e6), ("new", 6, 286)]
    quotes = fitted.quote([dict(zip(("state", "quarter", "claims"), row, strict=True)) for row in rows])
    assert [quote["outside_data"] for quote in quotes] == [
        [],
        [],
        ["quarter"],
        ["quarter", "claims"],
        ["state", "claims"],
    ]

"""Terms, full credibility, bias correction and residuals of a GLM with no random factors."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize, special, stats

from app.estimators.glm.design import Design, Term
from app.estimators.glm.families import Poisson
from app.estimators.glm.irls import fit_glm
from app.estimators.glm.links import LINKS
from app.estimators.glm.model import Model
from app.examples import example_columns
from app.kinds.local import fit
from tests.environment import shared
from tests.kinds.glm.books import book, by_term, column, residuals, warnings

BOOK, CARS = book(), example_columns("car_insurance")
THESIS = {"response": "claims", "exposure": "risks", "terms": ["car", "age"], "categorical": ["age"]}
FREQUENCY = {"response": "claims", "exposure": "years"}


@pytest.mark.parametrize("link", ["log", "sqrt", "inverse"])
def test_the_share_of_estimates_within_the_tolerance_agrees_with_pi(link):
    risks = 3.0 * np.array(CARS["risks"])
    data = {**CARS, "risks": risks, "claims": 3 * np.array(CARS["claims"])}
    truth = fit("glm", data, **THESIS, link=link)
    quotes = truth.quote(pa.table(CARS).to_pylist())
    means, chances = (np.array([q[name] for q in quotes]) for name in ("premium", "full_credibility_probability"))
    design = Design(6, [Term(1), Term(2, np.array([2, 0, 1] * 2)), Term(1, np.repeat([0, 1], 3))])
    start = np.linalg.lstsq(design.to_sparse().toarray(), LINKS[link].predictor(means))[0]
    hits, replicates = np.zeros(6), 400
    for claims in np.random.default_rng(4).poisson(risks * means, (replicates, 6)):
        estimates = fit_glm(design, Model(Poisson(), LINKS[link], claims / risks, risks), start=start).point.mean
        hits += np.abs(estimates / means - 1) <= 0.1
    assert np.ptp(chances) > 0.3
    assert (np.abs(hits / replicates - chances) < 0.01 + 3 * np.sqrt(chances * (1 - chances) / replicates)).all()


@pytest.mark.parametrize("fields", [{}, {"link": "identity"}, {"family": "binomial"}, {"link": "inverse"}])
def test_the_exposure_multiple_is_just_enough(fields):
    fields = {**THESIS, **fields, "full_credibility": {"tolerance": 0.05, "probability": 0.95}}
    row = [{"car": "large", "age": 2}]
    (quote,) = fit("glm", CARS, **fields).quote(row)
    for margin in (0.999, 1.001):
        grown = {name: np.array(CARS[name]) * quote["exposure_multiple"] * margin for name in ("risks", "claims")}
        (again,) = fit("glm", CARS | grown, **fields).quote(row)
        assert again["full_credibility_probability"] == pytest.approx(0.95, abs=2e-4)
        assert again["fully_credible"] == (margin > 1)


def test_a_class_by_itself_has_the_textbook_premium_and_interval():
    fitted = fit("glm", CARS, response="claims", exposure="risks", terms=["car"], base_levels={"car": "small"})
    (quote,) = fitted.quote([{"car": "large"}])
    margin = np.exp(stats.norm.ppf(0.975) / np.sqrt(15))
    expected = {"premium": 15 / 400, "link_variance": 1 / 15, "standard_error": np.sqrt(15) / 400}
    expected |= {"lower": 15 / 400 / margin, "upper": 15 / 400 * margin}
    assert {name: quote[name] for name in expected} == pytest.approx(expected)
    large, _, small = fitted.result.tables["relativities"].to_pylist()
    relativity, margin = (15 / 400) / (143 / 900), np.exp(stats.norm.ppf(0.975) * np.sqrt(1 / 15 + 1 / 143))
    assert [large[name] for name in ("exposure", "relativity", "lower", "upper")] == pytest.approx(
        [400, relativity, relativity / margin, relativity * margin]
    )
    assert (small["base"], small["relativity"], large["base"]) == (True, 1, False)
    assert by_term(fitted, "relativity")["car[large]"] == pytest.approx(relativity)


def test_classes_hold_their_exposure_and_their_quotes():
    fitted = fit("glm", BOOK, **FREQUENCY, terms=["car", "age"], full_credibility={"tolerance": 0.12})
    classes = fitted.result.tables["classes"].to_pylist()
    assert len(classes) == len(set(zip(BOOK["car"], BOOK["age"], strict=True)))
    for row, quote in zip(classes, fitted.quote([row["class"] for row in classes]), strict=True):
        members = (BOOK["car"] == row["class"]["car"]) & (BOOK["age"] == row["class"]["age"])
        assert row["exposure"] == pytest.approx(BOOK["years"][members].sum())
        assert row["observed"] * row["exposure"] == pytest.approx(BOOK["claims"][members].sum())
        assert all(row[name] == pytest.approx(quote[name]) for name in row.keys() & quote.keys())
    share = sum(row["exposure"] for row in classes if row["fully_credible"]) / BOOK["years"].sum()
    assert 0 < share < 1
    assert fitted.result.diagnostics.fully_credible_share == pytest.approx(share)
    assert fitted.result.parameters.base_levels == {
        "car": max(set(BOOK["car"]), key=lambda car: BOOK["years"][BOOK["car"] == car].sum())
    }


def test_interactions_and_powers_are_reported_in_the_users_units():
    terms = ["car", "age", ["car", "age"], ["age", "age"]]
    fitted = fit("glm", BOOK, response="cost", family="normal", terms=terms, base_levels={"car": "small"})
    age, large, medium = BOOK["age"], BOOK["car"] == "large", BOOK["car"] == "medium"
    columns = {"Intercept": age**0, "car[large]": large, "car[medium]": medium, "age": age}
    columns |= {"car[large]:age": large * age, "car[medium]:age": medium * age, "age:age": age**2}
    dense = np.column_stack(list(columns.values()))
    estimates, (squares,), *_ = np.linalg.lstsq(dense, BOOK["cost"])
    errors = np.sqrt(squares / (360 - 7) * np.linalg.inv(dense.T @ dense).diagonal())
    assert by_term(fitted) == pytest.approx(dict(zip(columns, estimates, strict=True)))
    assert column(fitted, "coefficients", "upper") == pytest.approx(estimates + stats.t.ppf(0.975, 353) * errors)


@pytest.mark.parametrize("random", [[], ["town"]])
def test_premiums_do_not_depend_on_order_units_origin_or_base(random):
    fields = {"response": "cost", "weight": "years", "family": "gamma", "terms": ["car", "age"], "random": random}
    changed = BOOK | {"cost": BOOK["cost"] * 1e6, "age": BOOK["age"] * 1e3 + 2e9, "years": BOOK["years"] * 1e-4}
    changed = {name: values[::-1] for name, values in changed.items()}
    first, second = fit("glm", BOOK, **fields), fit("glm", changed, **fields, base_levels={"car": "small"})
    for name, factor in (("premium", 1e6), ("full_credibility_probability", 1)):
        assert np.allclose(column(second, "classes", name), factor * column(first, "classes", name), rtol=1e-5)


def test_links_are_ranked_by_their_mean_probability_beside_their_deviance():
    links = ["identity", "log", "sqrt"]
    rows = fit("glm", CARS, **THESIS, compare_links=links).result.tables["links"].to_pylist()
    for row in rows:
        alone = fit("glm", CARS, **THESIS, link=row["link"])
        chances, exposures = (column(alone, "classes", name) for name in ("full_credibility_probability", "exposure"))
        assert row["full_credibility_probability"] == pytest.approx(np.average(chances, weights=exposures))
        assert row["deviance"] == pytest.approx(alone.result.diagnostics.deviance)
    assert [row["rank"] for row in rows] == [1, 2, 3]
    assert rows == sorted(rows, key=lambda row: -row["full_credibility_probability"])


def test_a_link_that_cannot_fit_is_listed_without_a_rank():
    fitted = fit("glm", BOOK, **FREQUENCY, terms=["car"], compare_links=["logit", "sqrt"])
    assert [(row["link"], row["rank"]) for row in fitted.result.tables["links"].to_pylist()] == [
        ("sqrt", 1),
        ("logit", None),
    ]
    assert "logit" in warnings(fitted)["link_not_ranked"]


@pytest.mark.parametrize("link", ["log", "inverse", "sqrt"])
def test_bias_correction_leaves_a_sample_mean_alone_and_corrects_its_transform(link):
    costs = BOOK["cost"][:12]
    fitted = fit("glm", {"cost": costs}, response="cost", family="gamma", link=link, bias_correction=True)
    mean, spread = costs.mean(), costs.var(ddof=1) / 12
    # E g(ȳ) ≈ g(μ) + g''(μ) Var(ȳ) / 2
    expected = {"log": np.log(mean) + spread / (2 * mean**2), "inverse": 1 / mean - spread / mean**3}
    expected["sqrt"] = mean**0.5 + spread / (8 * mean**1.5)
    assert by_term(fitted)["Intercept"] == pytest.approx(expected[link])
    assert fitted.quote([{}])[0]["premium"] == pytest.approx(mean)


def test_bias_correction_removes_most_of_the_exact_bias_of_a_premium():
    # The premium of the empty cell is y₁y₂/y₀, whose expectation can be summed.
    def premium(first, **fields):
        data = {"a": ["x", "y", "x"], "b": ["u", "u", "v"], "n": [first, 20, 30]}
        return fit("glm", data, response="n", terms=["a", "b"], **fields).quote([{"a": "y", "b": "v"}])[0]["premium"]

    counts = np.arange(10, 80, 3)
    chances = stats.poisson.pmf(counts, 40) / stats.poisson.pmf(counts, 40).sum()
    plain, corrected = (
        chances @ [premium(int(n), bias_correction=flag) for n in counts] - 15 for flag in (False, True)
    )
    assert plain > 0.3
    assert abs(corrected) < plain / 10


def test_a_corrected_premium_far_outside_the_data_stays_positive():
    fitted = fit("glm", BOOK, **FREQUENCY, terms=["age"], bias_correction=True)
    (quote,) = fitted.quote([{"age": 1500}])
    assert quote["link_variance"] > 2
    assert 0 < quote["premium"] < quote["upper"]


def test_poisson_residuals_follow_their_textbook_forms():
    fitted, found = residuals(CARS, **THESIS, base_levels={"car": "small", "age": 2})
    risks, claims, leverage = np.array(CARS["risks"]), np.array(CARS["claims"]), np.array(found["leverage"])
    means = risks * [quote["premium"] for quote in fitted.quote(pa.table(CARS).to_pylist())]
    pearson = (claims - means) / np.sqrt(means)
    deviance = np.sign(pearson) * np.sqrt(2 * special.kl_div(claims, means))
    expected = {
        "response": (claims - means) / risks,
        "working": claims / means - 1,
        "pearson": pearson,
        "anscombe": 1.5 * (claims ** (2 / 3) - means ** (2 / 3)) / means ** (1 / 6),
        "deviance": deviance,
        "adjusted_deviance": deviance + 1 / (6 * np.sqrt(means)),
        "likelihood": np.sign(pearson)
        * np.sqrt((leverage * pearson**2 + (1 - leverage) * deviance**2) / (1 - leverage)),
        "score": claims - means,
    }
    for name, values in expected.items():
        assert found[name] == pytest.approx(values), name
    effects, working = by_term(fitted), found["working"][2]
    assert found["partial"][2] == pytest.approx(
        {"car": working + effects["car[large]"], "age": working + effects["age[1]"]}
    )
    assert column(fitted, "_residual_sample", "deviance") == pytest.approx(deviance)


def test_gamma_residuals_allow_for_the_dispersion_and_keep_the_users_row_numbers():
    data = BOOK | {"years": np.where(np.arange(360) == 1, 0.0, BOOK["years"])}
    fitted, found = residuals(data, response="cost", weight="years", family="gamma", terms=["age"])
    assert found["row"][:3] == [1, 3, 4]
    row, dispersion = {name: values[1] for name, values in found.items()}, fitted.result.parameters.dispersion
    assert row["partial"]["age"] == pytest.approx(row["working"] + by_term(fitted)["age"] * BOOK["age"][2])
    skewness = stats.gamma(BOOK["years"][2] / dispersion).stats("s")
    assert row["adjusted_deviance"] == pytest.approx(row["deviance"] + np.sqrt(dispersion) * skewness / 6)
    squares = row["leverage"] / (1 - row["leverage"]) * row["pearson"] ** 2 + row["deviance"] ** 2
    assert row["likelihood"] ** 2 == pytest.approx(squares / dispersion)


def test_swedish_motorcycles_fit_for_frequency_and_severity():
    """The figures are R's: from `glm` for frequency, and from `nlminb` for severity, on which `glm` oscillates."""
    path = shared("data/public/swedish_motorcycle.csv.gz")
    fields = {"terms": ["zon", "mcklass", "kon", "agarald", "fordald"], "categorical": ["zon", "mcklass"]}
    frequency = fit("glm", path, response="antskad", exposure="duration", **fields)
    severity = fit("glm", path, response="skadkost", exposure="antskad", family="gamma", **fields)
    assert "2,074 rows" in warnings(frequency)["rows_ignored"]
    assert 'They hold 4 of "antskad"' in warnings(frequency)["rows_ignored"]
    for fitted, deviance, age in ((frequency, 5782.421, -0.05425219), (severity, 1226.2985, -0.0090309429)):
        assert fitted.result.diagnostics.converged
        assert (fitted.result.diagnostics.deviance, by_term(fitted)["agarald"]) == pytest.approx(
            (deviance, age), rel=1e-5
        )


def test_the_standard_error_of_theta_is_that_of_the_likelihoods_curvature():
    parameters = fit("glm", BOOK, response="clustered", family="negative-binomial").result.parameters
    counts, thetas = BOOK["clustered"][:, None], parameters.theta + np.array([-1e-3, 0, 1e-3])
    curve = stats.nbinom.logpmf(counts, thetas, thetas / (thetas + counts.mean())).sum(axis=0)
    assert parameters.standard_errors.theta == pytest.approx(1e-3 / np.sqrt(-np.diff(curve, 2)[0]), rel=1e-4)


def test_the_tweedie_likelihood_is_taken_at_its_best_dispersion():
    paid, claims = BOOK["paid"], np.arange(1, 80)[:, None]

    def deviance(dispersion):
        # With the power 1.5, each claim is exponential.
        rate = 2 * np.sqrt(paid.mean()) / dispersion
        terms = stats.poisson.pmf(claims, rate) * stats.gamma.pdf(paid[paid > 0], claims, scale=paid.mean() / rate)
        return 2 * rate * (paid == 0).sum() - 2 * np.log(terms.sum(axis=0)).sum()

    best = optimize.minimize_scalar(deviance, bounds=(1, 20))
    fitted = fit("glm", BOOK, response="paid", family="tweedie", power=1.5)
    assert fitted.result.diagnostics.aic == pytest.approx(best.fun + 2 * 2)


@pytest.mark.parametrize("columns", [2, 7, 12])
def test_rows_form_the_same_classes_however_many_combinations_are_possible(columns):
    generator = np.random.default_rng(columns)
    numbers = generator.normal(size=(100, columns))[generator.integers(100, size=360)]
    data = {f"x{index}": values for index, values in enumerate(numbers.T)}
    classes = fit("glm", BOOK | data, response="claims", terms=list(data)).result.tables["classes"].to_pydict()
    distinct, counts = np.unique(numbers, axis=0, return_counts=True)
    assert [list(values.values()) for values in classes["class"]] == distinct.tolist()
    assert classes["exposure"] == counts.tolist()


POWERS = ["year", ["year", "year"], ["year", "year", "year"]]


@pytest.mark.parametrize("origin", [2015, 20240100])
@pytest.mark.parametrize(
    "terms",
    [POWERS, ["year", "age", ["age", "year"]], ["car", *POWERS[:2], ["car", "year"], ["year", "car", "year"]]],
    ids=["cubic", "product", "by level"],
)
def test_premiums_do_not_depend_on_the_origin_of_numbers_in_a_product(terms, origin):
    quotes = []
    for start in (0, origin):
        data = BOOK | {"year": BOOK["broker"] + start, "age": BOOK["age"] + start}
        fitted = fit("glm", data, response="claims", exposure="years", terms=terms)
        assert "not_identified" not in warnings(fitted)
        quotes += fitted.quote([{"car": "small", "year": start + 7, "age": start + 30}])
    assert quotes[1].pop("outside_data") == quotes[0].pop("outside_data")
    assert quotes[1] == pytest.approx(quotes[0])


@pytest.mark.parametrize("terms", [POWERS, POWERS[::2], ["age", "year", ["year", "age"], ["year", "age", "year"]]])
def test_coefficients_of_products_are_those_of_the_products_as_columns(terms):
    data, products = BOOK | {"year": BOOK["broker"] + 3.0}, [[t] if isinstance(t, str) else t for t in terms]
    columns = {":".join(names): np.prod([data[name] for name in names], axis=0) for names in products}
    fitted = fit("glm", data, response="cost", family="normal", terms=terms)
    dense = np.column_stack([np.ones(360), *columns.values()])
    estimates, (squares,), *_ = np.linalg.lstsq(dense, BOOK["cost"])
    errors = np.sqrt(squares / (360 - dense.shape[1]) * np.linalg.inv(dense.T @ dense).diagonal())
    assert column(fitted, "coefficients", "estimate") == pytest.approx(estimates)
    assert column(fitted, "coefficients", "standard_error") == pytest.approx(errors)

"""The intervals of the four experience kinds, against slow integrals and against a known truth."""

import numpy as np
import pytest
from scipy import stats

import credence
from app.estimators.intervals import gamma_bounds
from benchmarks import coverage

COLUMNS = {"value": "y", "weight": "w"}
KINDS = {
    "buhlmann-straub": {"entity": "e"},
    "hierarchical": {"levels": ["a", "e"]},
    "crossed": {"factors": ["a", "b"]},
    "regression": {"entity": "e", "terms": ["t"]},
}


def records(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def numbers(quotes, *names):
    return np.array([[quote[name] for quote in quotes] for name in names], dtype=float)


def small_book(seed=0, **truth):
    return coverage.book(np.random.default_rng(seed), 20, 0.5, **{"groups": (15, 10), "slopes": 5, **truth})


def dense_errors(data, design, relative, wanted, premiums):
    """Return root mean squared errors over draws from the prior, each weighted by its restricted likelihood.

    `relative` is (draws, k, k), the covariance of the effects over σ². `design` and `wanted` are pairs: the fixed and
    the random columns, of the rows and of the quotes.
    """
    (fixed, random), (wanted_fixed, wanted_random) = design, wanted
    inverse = np.linalg.inv(np.diag(1 / data["w"]) + random @ relative @ random.T)
    of_mean = np.linalg.inv(fixed.T @ inverse @ fixed)
    coefficients = np.matvec(of_mean @ fixed.T @ inverse, data["y"])
    residuals, degrees = data["y"] - coefficients @ fixed.T, len(fixed) - fixed.shape[1]
    squares = np.vecdot(residuals, np.matvec(inverse, residuals))
    log_weights = (np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(of_mean)[1] - degrees * np.log(squares)) / 2
    shared = wanted_random @ relative @ random.T
    gains = shared @ inverse
    left = wanted_fixed - gains @ fixed
    variances = np.vecdot(wanted_random @ relative, wanted_random) - np.vecdot(gains, shared)
    variances += np.vecdot(left @ of_mean, left)
    variances *= squares[:, None] / degrees * (stats.t.ppf(0.975, degrees) / stats.norm.ppf(0.975)) ** 2
    gaps = coefficients @ wanted_fixed.T + np.matvec(gains, residuals) - premiums
    return np.average(variances + gaps**2, axis=0, weights=np.exp(log_weights - log_weights.max())) ** 0.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["unbiased", "ml"])
def test_one_level_has_the_error_of_a_dense_integral(method, seed):
    data = coverage.book(np.random.default_rng(seed), 8, 0.4).data
    quotes = credence.fit("buhlmann-straub", data, entity="e", method=method, **COLUMNS).quote(
        [{"e": e} for e in range(8)]
    )
    premiums, plain, errors = numbers(quotes, "premium", "standard_error", "interval_error")
    credibility = stats.beta(1, 0.5).ppf(np.arange(0.5, 300) / 300)
    ratios = credibility / (1 - credibility) / stats.gmean(np.bincount(data["e"], data["w"]))
    design, wanted = (np.ones((40, 1)), np.eye(8)[data["e"]]), (np.ones((8, 1)), np.eye(8))
    expected = dense_errors(data, design, ratios[:, None, None] * np.eye(8), wanted, premiums)
    assert errors == pytest.approx(np.maximum(expected, plain), rel=0.01)


@pytest.mark.parametrize("method", ["hachemeister", "reml"])
def test_regression_has_the_error_of_a_dense_integral(method):
    data = coverage.book(np.random.default_rng(1), 6, 0.6, slopes=8).data
    fit = credence.fit("regression", data, **KINDS["regression"], method=method, **COLUMNS)
    quotes = fit.quote([{"e": e, "t": 6} for e in range(6)])
    premiums, plain, errors = numbers(quotes, "premium", "standard_error", "interval_error")
    fixed, totals = np.column_stack([np.ones(30), data["t"]]), np.bincount(data["e"], data["w"])
    noise = np.linalg.inv(fixed.T * data["w"] @ fixed / totals.sum() * stats.gmean(totals))
    # An inverse Wishart whose scale is itself Wishart gives the credibility matrix a uniform law.
    random = np.random.default_rng(0)
    roots = np.linalg.cholesky(stats.wishart(3, noise).rvs(4000, random))
    between = roots @ np.linalg.inv(stats.wishart(3, np.eye(2)).rvs(4000, random)) @ roots.mT
    relative = np.einsum("ij,kab->kiajb", np.eye(6), between).reshape(-1, 12, 12)
    design = fixed, (np.eye(6)[data["e"]][:, :, None] * fixed[:, None]).reshape(30, 12)
    wanted = np.tile([1.0, 6], (6, 1)), np.kron(np.eye(6), [1, 6])
    assert errors == pytest.approx(np.maximum(dense_errors(data, design, relative, wanted, premiums), plain), rel=0.04)


def test_with_the_ratio_given_the_interval_is_students():
    data = {"e": [1, 1, 1], "y": [-3.0, 0, 6]}
    known = {"collective_mean": 0, "credibility_constant": 1e-9}
    (quote,) = credence.fit("buhlmann-straub", data, entity="e", value="y", known=known, method="ml").quote([{"e": 1}])
    assert (quote["lower"], quote["upper"]) == pytest.approx(stats.t(3, 1, (42 / 3 / 3) ** 0.5).interval(0.95))


def test_with_everything_given_the_interval_is_normal():
    known = {"collective_mean": 0, "within_variance": 3, "between_variance": 1}
    (quote,) = credence.fit("buhlmann-straub", {"e": [1], "y": [-8]}, entity="e", value="y", known=known).quote(
        [{"e": 1}]
    )
    assert (quote["lower"], quote["upper"]) == pytest.approx(stats.norm(-2, 0.75**0.5).interval(0.95))


@pytest.mark.parametrize("variation", [0.01, 0.2, 0.5, 1])
def test_bounds_of_amounts_are_a_gammas_quantiles(variation):
    found = np.ravel(gamma_bounds(np.array([7.0]), np.array([7 * variation])))
    assert stats.gamma(variation**-2, scale=7 * variation**2).cdf(found) == pytest.approx([0.025, 0.975], abs=0.013)


def test_bounds_of_amounts_hold_the_premium_however_small_it_is():
    premiums = np.array([0, 1e-300, 1e-9, 0.1, 0.3, 1, 10, -1])
    lower, upper = gamma_bounds(premiums, np.ones(8))
    assert (lower <= premiums).all()
    assert (upper >= premiums + 1.959).all()
    assert (lower[:-1] >= 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_variance_estimated_as_0_beside_a_known_collective_leaves_an_interval(kind):
    data = small_book().data | {"w": np.ones(100), "y": np.tile([90.0, 115, 100, 85, 110], 20)}
    known = {"collective_coefficients": [97, 1]} if kind == "regression" else {"collective_mean": 100}
    fit = credence.fit(kind, data, **KINDS[kind], **COLUMNS, known=known)
    for quote in fit.quote(records(small_book().quoted)):
        assert quote["standard_error"] == pytest.approx(0, abs=1e-6)
        assert quote["lower"] + 1 < quote["premium"] < quote["upper"] - 1


@pytest.mark.parametrize("kind", ["buhlmann-straub", "hierarchical", "crossed"])
def test_values_that_never_vary_give_no_interval_rather_than_a_point(kind):
    fit = credence.fit(kind, small_book().data | {"y": np.zeros(100)}, **KINDS[kind], **COLUMNS)
    assert {(quote["lower"], quote["upper"]) for quote in fit.quote(records(small_book().quoted))} == {(None, None)}


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        *KINDS.items(),
        ("buhlmann-straub", {"entity": "e", "period": "t", "decay": "estimate"}),
        ("regression", {"entity": "e", "terms": ["t"], "method": "iterative"}),
    ],
    ids=str,
)
def test_intervals_do_not_depend_on_order_labels_or_units(kind, fields):
    data, quoted, _ = small_book(decay=0.8)
    order = np.random.default_rng(0).permutation(100)

    def recoded(columns):
        return columns | {name: 99 - columns[name] for name in "eab"} | {"t": columns["t"] + 2020}

    other = {
        name: column[order] for name, column in recoded(data | {"y": 1e3 * data["y"], "w": data["w"] / 50}).items()
    }
    first = credence.fit(kind, data, **fields, **COLUMNS).quote(records(quoted))
    second = credence.fit(kind, other, **fields, **COLUMNS).quote(records(recoded(quoted)))
    assert numbers(second, "lower", "upper") == pytest.approx(1e3 * numbers(first, "lower", "upper"), rel=1e-4)


@pytest.mark.parametrize("kind", ["buhlmann-straub", "regression"])
def test_a_large_credible_book_needs_no_correction(kind):
    data, quoted, _ = coverage.book(np.random.default_rng(0), 3000, 0.9, slopes=10)
    quotes = credence.fit(kind, data, **KINDS[kind], **COLUMNS).quote(records(quoted))
    plain, errors = numbers(quotes, "standard_error", "interval_error")
    assert errors == pytest.approx(plain, rel=0.01)


def test_few_groups_above_many_risks_are_averaged_as_if_the_whole_tree_were(monkeypatch):
    data = coverage.book(np.random.default_rng(0), 2000, 0.8, groups=(1, 0), levels=(4, 1)).data
    quick = credence.fit("hierarchical", data, levels=["a", "e"], **COLUMNS).table("nodes")
    monkeypatch.setattr("app.estimators.components.posterior.NARROW", 0.0)
    whole = credence.fit("hierarchical", data, levels=["a", "e"], **COLUMNS).table("nodes")
    assert quick["interval_error"].to_numpy() == pytest.approx(whole["interval_error"].to_numpy(), rel=0.03)
    assert quick["interval_error"][0].as_py() > 1.1 * quick["standard_error"][0].as_py()


def test_a_forecast_is_less_sure_further_ahead_even_where_no_drift_was_found():
    data = coverage.book(np.random.default_rng(1), 12, 0.9).data
    fit = credence.fit("buhlmann-straub", data, entity="e", period="t", decay="estimate", **COLUMNS)
    assert fit.parameters.decay == 1
    plain, errors = numbers(fit.quote([{"e": 0, "t": t} for t in (5, 6, 9, 30)]), "standard_error", "interval_error")
    assert plain == pytest.approx([plain[0]] * 4)
    assert (np.diff(errors) > 0).all()


def test_a_motor_book_is_covered_with_no_negative_bound():
    design = next(design for design in coverage.DESIGNS if "counts" in design.name)
    found = coverage.measure(design, 6)
    assert (found.seen, found.unseen, found.negative) == pytest.approx((0.95, 0.95, 0), abs=0.025)
    assert found.negative == 0


@pytest.mark.slow
@pytest.mark.parametrize("design", coverage.DESIGNS, ids=lambda design: f"{design.kind} {design.name}")
def test_intervals_cover_the_true_mean(design):
    is_quick = design.kind in ("buhlmann-straub", "hierarchical") and not any(
        w in design.name for w in (",0", ",5", "estimated")
    )
    found = coverage.measure(design, 100 if is_quick else 12 if "errors" in design.name else 30)
    assert 0.93 - 2 * found.error < found.seen < 0.975 + 2 * found.error
    assert found.unseen > 0.85

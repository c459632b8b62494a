"""Simulations, against sampling theory and the papers' figures."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from app.kinds.kind import Context
from app.kinds.local import fit
from app.kinds.simulation import KIND, sharing
from app.limits import Limits
from app.problems import ProblemError, TooLargeError
from app.tabular.building import column_array
from app.tabular.table import Table

COLUMNS = {"period": "year", "value": "y", "weight": "w"}


def simulate(context=None, **fields):
    return KIND.run(KIND.request.model_validate(fields), context or Context()).result


def scores(result):
    return {(row["method"], row["parameter"]): row for row in result.tables["scores"].to_pylist()}


def methods(result):
    return {row["method"]: row for row in result.tables["methods"].to_pylist()}


def assert_near(row, expected, field="mse"):
    error = row["monte_carlo_error" if field == "mse" else f"{field}_monte_carlo_error"]
    assert abs(row[field] - expected) < 3.5 * error, row


def book():
    random = np.random.default_rng(0)
    ids, year = np.divmod(np.arange(200), 5)
    w = random.uniform(1, 5, 200)
    y = 100 + random.normal(0, 10, 40)[ids] + random.normal(2, 3, 40)[ids] * year + random.normal(0, 8 / w**0.5)
    rate = random.uniform(50, 200, 200)
    return {"id": ids, "row": ids % 8, "column": ids // 8, "year": 2001 + year, "w": w, "y": y, "rate": rate}


def from_fit(kind, fields, data=None, processes=1, **request):
    data = data or book()
    stored = fit(kind, data, **fields)
    return simulate(
        Context(lambda _: Table.of(pa.table(data)), lambda _: stored, processes=processes), fit="id", **request
    )


def test_the_two_covariates_study_gives_the_papers_figures():
    result = simulate(study="two-covariates", methods=["ml", "hachemeister"])
    found = scores(result)
    assert_near(found["ml", "between_covariance[0,0]"], 7.15)  # Lo, Fung and Zhu, Table 3
    assert_near(found["ml", "between_covariance[0,1]"], 4.00)
    assert_near(found["ml", "between_covariance[1,1]"], -9 / 25, "bias")  # ML divides by n
    assert_near(found["hachemeister", "between_covariance[0,0]"], 0, "bias")  # unbiased as computed
    assert_near(found["hachemeister", "within_variance"], 2 * 16**2 / 75)  # χ² on 25 × 3 degrees of freedom
    assert found["ml", "credibility_matrix[0,0]"]["mse"] < 0.01
    assert found["ml", "between_covariance[0,0]"]["relative_efficiency"] > 3
    assert methods(result)["ml"]["inadmissible_share"] == 0
    rows = [row for row in result.tables["estimates"].to_pylist() if row["method"] == "hachemeister"]
    first, both, second = (
        np.array([row["estimate"] for row in rows if row["parameter"] == f"between_covariance[{pair}]"])
        for pair in ("0,0", "0,1", "1,1")
    )
    impossible = (both**2 > first * second * (1 + 1e-6)) | (first + second < 0)
    assert impossible.mean() == methods(result)["hachemeister"]["inadmissible_share"]
    assert 0.1 < methods(result)["hachemeister"]["inadmissible_share"] < 0.3


def test_ml_beats_dannenburg_on_the_interaction():
    result = simulate(study="crossed", methods=["dannenburg", "ml"], replicates=100)
    found = scores(result)
    assert found["ml", "interaction_variance"]["relative_efficiency"] > 100
    assert_near(found["dannenburg", "within_variance"], 2 * 196**2 / (96 * 9))
    for parameter in ("factor_variances[0]", "factor_variances[1]", "interaction_variance"):
        assert_near(found["dannenburg", parameter], 0, "bias")
    assert found["ml", "credibility"]["mse"] < 0.003
    assert 0.25 < methods(result)["dannenburg"]["inadmissible_share"] < 0.6


def test_correlated_errors_mislead_only_the_methods_that_ignore_them():
    request = {
        "errors": {"structure": "ma"},
        "methods": ["reml", "gee-ma"],
        "overrides": {"entities": 200, "periods": 8},
    }
    found = scores(simulate(study="three-covariates", replicates=15, **request))
    assert found["reml", "within_variance"]["bias"] < -2
    assert found["gee-ma", "error_correlations[0]"]["truth"] == 0.4
    assert found["gee-ma", "error_correlations[0]"]["mse"] < 0.04**2
    assert found["gee-ma", "credibility_matrix[0,0]"]["mse"] < found["reml", "credibility_matrix[0,0]"]["mse"] / 3
    assert ("reml", "error_correlations[0]") not in found


def test_the_crossed_study_scores_the_correlation_and_warns_when_no_method_looks_for_it():
    request = {"study": "crossed", "replicates": 4, "errors": {"structure": "ar", "correlation": 0.5}}
    blind, aware = (fit("simulation", **request, methods=[method]).result for method in ("dannenburg", "ml-ar"))
    assert ([notice.code for notice in blind.warnings], aware.warnings) == (["correlation_ignored"], [])
    (row,) = (row for row in aware.tables["scores"].to_pylist() if row["parameter"] == "error_correlations[0]")
    assert row["truth"] == 0.5
    assert row["mse"] < 0.1**2  # The standard error of one estimate from 960 rows is about 0.04.


def test_the_trend_study_has_hachemeisters_weights():
    found = scores(simulate(study="trend", replicates=200, methods=["hachemeister"]))
    assert_near(found["hachemeister", "within_variance"], 2 * 300**4 / 50)
    assert_near(found["hachemeister", "coefficients[0]"], 34.6)  # Table 1


@pytest.mark.parametrize("distribution", ["normal", "poisson"])
@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
def test_credibility_loses_on_the_fitted_observations_and_wins_on_fresh_ones(link, distribution):
    result = simulate(study="glm-credibility", link=link, distribution=distribution, replicates=20)
    ratios = {name: column_array(result.tables["ratios"], name) for name in result.tables["ratios"].column_names}
    assert ratios["in_sample"].mean() < 1 < ratios["out_of_sample_independent"].mean() < ratios["out_of_sample"].mean()
    assert abs(ratios["cp_bias_glm"].mean()) < 120 < ratios["cp_bias_credibility"].mean()
    assert scores(result)["glm", "premium"]["mse"] == pytest.approx(10 * 4 / 20, rel=0.2)  # σ²p/n


def test_the_seed_alone_settles_the_result(monkeypatch):
    monkeypatch.setattr(sharing, "WORTH_SHARING_SECONDS", 0.0)
    request = {"kind": "buhlmann-straub", "fields": {"entity": "id", **COLUMNS}, "replicates": 12, "seed": 5}
    alone, shared, other = from_fit(**request), from_fit(**request, processes=2), from_fit(**request | {"seed": 6})
    for name in ("scores", "estimates", "intervals"):
        assert alone.tables[name].equals(shared.tables[name])
        assert not alone.tables[name].equals(other.tables[name])


def test_progress_rises_evenly_to_one():
    shares, request = [], {"study": "trend", "replicates": 10, "methods": ["hachemeister"]}
    simulate(Context(progress=shares.append), **request)
    assert shares == pytest.approx(np.arange(1, 11) / 10)


_VARIANCES = {"collective_mean": 100, "within_variance": 64}
_LINE = {"collective_coefficients": [-3900, 2], "within_variance": 64}
_CALENDAR = [[100 + 4 * 2003**2, -4 * 2003], [-4 * 2003, 4]]  # variances of 100 in 2003, and 4 for the slope


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("buhlmann-straub", {"entity": "id", "known": _VARIANCES | {"between_variance": 20}}),
        ("buhlmann-straub", {"entity": "id", "decay": 0.6, "known": _VARIANCES | {"between_variance": 20}}),
        (
            "buhlmann-straub",
            {"entity": "id", "expected": "rate", "known": {"within_variance": 9, "between_variance": 0.01}},
        ),
        ("hierarchical", {"levels": ["row", "id"], "known": _VARIANCES | {"between_variances": {"row": 30, "id": 5}}}),
        (
            "crossed",
            {
                "factors": ["row", "column"],
                "known": _VARIANCES | {"factor_variances": {"row": 30, "column": 1}, "interaction_variance": 4},
            },
        ),
        (
            "regression",
            {
                "entity": "id",
                "terms": ["year"],
                "errors": {"structure": "ar"},
                "known": _LINE | {"between_covariance": _CALENDAR, "error_correlations": [0.6]},
            },
        ),
        (
            "regression",
            {
                "entity": "id",
                "terms": ["year"],
                "intercept": "own",
                "trend": "exponential",
                "known": {"within_variance": 0.02, "between_covariance": [[0, 0], [0, 0.001]]},
            },
        ),
    ],
)
def test_with_known_parameters_intervals_cover_exactly_95_percent(kind, fields):
    own = {"buhlmann-straub": "unbiased", "hierarchical": "ohlsson"}.get(kind, "reml") + "-ar" * ("errors" in fields)
    row = methods(from_fit(kind, fields | COLUMNS, replicates=100, methods=[own]))[own]
    assert_near(row, 0.95, "coverage")
    assert row["coverage_monte_carlo_error"] < 0.01


def test_a_stored_regression_scores_its_lines_with_the_errors_that_theory_gives():
    data = {name: column[::-1] for name, column in book().items()}
    data["id"] = np.char.add("risk ", data["id"].astype(str))
    fields = {"entity": "id", "terms": ["year"], "known": _LINE | {"between_covariance": _CALENDAR}, **COLUMNS}
    found, posteriors = scores(from_fit("regression", fields, data, methods=["reml"], replicates=60)), []
    for entity in set(data["id"]):
        years, weights = (data[name][data["id"] == entity] for name in ("year", "w"))
        design = np.column_stack([np.ones(len(years)), years - 2003])
        posteriors.append(np.linalg.inv(np.diag([1 / 100, 1 / 4]) + design.T * weights @ design / 64))
    for index, row in enumerate(([1, -2003], [0, 1])):
        assert_near(found["reml", f"coefficients[{index}]"], row @ np.mean(posteriors, axis=0) @ row, "mse")
    assert found["reml", "credibility_matrix[1,1]"]["mse"] == pytest.approx(0, abs=1e-12)


def test_the_bootstrap_of_the_within_variance_is_chi_squared():
    result = from_fit("buhlmann-straub", {"entity": "id", **COLUMNS}, methods=["unbiased"], replicates=400)
    rows = {row["parameter"]: row for row in result.tables["intervals"].to_pylist()}
    within = rows["within_variance"]
    expected = within["estimate"] * stats.chi2.ppf([0.025, 0.975], 160) / 160
    assert [within["lower"], within["upper"]] == pytest.approx(expected, rel=0.03)
    drawn = np.array(
        [row["estimate"] for row in result.tables["estimates"].to_pylist() if row["parameter"] == "within_variance"]
    )
    assert [np.mean(drawn < within["lower"]), np.mean(drawn > within["upper"])] == pytest.approx([0.025, 0.025])
    assert within["standard_error"] == pytest.approx(within["estimate"] * (2 / 160) ** 0.5, rel=0.1)
    assert_near(scores(result)["unbiased", "between_variance"], 0, "bias")


def test_the_bootstrap_of_a_glm_agrees_with_its_standard_errors():
    data = book()
    data["n"] = np.random.default_rng(1).poisson(3 * data["w"])
    fields = {"response": "n", "exposure": "w", "terms": ["year"]}
    result = from_fit("glm", fields, data, methods=["ml"], replicates=100)
    expected = column_array(fit("glm", data, **fields).result.tables["coefficients"], "standard_error")
    assert column_array(result.tables["intervals"], "standard_error") == pytest.approx(expected, rel=0.2)
    assert_near(scores(result)["ml", "coefficients[year]"], 0, "bias")


def test_overrides_change_the_truth_and_leave_no_bootstrap():
    request = {"overrides": {"between_variance": 0}, "methods": ["unbiased", "reml"], "replicates": 40}
    result = from_fit("buhlmann-straub", {"entity": "id", **COLUMNS}, **request)
    assert result.parameters.truth["between_variance"] == 0
    assert "intervals" not in result.tables
    assert 0.3 < methods(result)["unbiased"]["inadmissible_share"] < 0.8
    assert methods(result)["reml"]["inadmissible_share"] == 0


def test_a_method_that_fails_is_counted_and_the_others_go_on():
    data = {"id": np.arange(60), "n": np.random.default_rng(0).poisson(np.linspace(0.2, 4, 60))}
    fields = {"entity": "id", "total": "n", "method": "poisson"}
    result = from_fit("buhlmann-straub", fields, data, methods=["poisson", "unbiased"], replicates=10)
    assert [row["failed_share"] for row in methods(result).values()] == [0, 1]
    assert {"replicates_failed", "counts_simulated"} <= {notice.code for notice in result.warnings}


def test_replicates_times_rows_has_a_limit():
    with pytest.raises(TooLargeError, match="MAX_SIMULATED_ROWS"):
        simulate(Context(limits=Limits(max_simulated_rows=1249)), study="two-covariates", replicates=10)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "exactly one of `study`"),
        ({"study": "trend", "methods": ["dannenburg"]}, "The methods are"),
        ({"study": "trend", "link": "log"}, "glm-credibility study only"),
        ({"study": "trend", "errors": {"correlation": 0.3}}, "Independent errors"),
        ({"study": "trend", "errors": {"structure": "ma", "correlation": 0.7}}, "cannot have the correlations"),
        ({"study": "crossed", "errors": {"structure": "exchangeable", "correlation": -0.5}}, "cannot have the"),
        ({"study": "trend", "overrides": {"interaction_variance": 1}}, "has no `interaction_variance`"),
        ({"study": "trend", "overrides": {"periods": 2}}, "at least 3"),
        ({"study": "trend", "overrides": {"between_covariance": [[1, 2], [2, 1]]}}, "no covariance matrix"),
        ({"study": "glm-credibility", "overrides": {"collective_coefficients": [900, 0, 0, 0]}}, "no usable mean"),
    ],
)
def test_bad_requests_say_why(fields, words):
    with pytest.raises(ProblemError, match=words):
        fit("simulation", replicates=2, **fields)


def test_a_fit_that_cannot_be_drawn_from_says_so():
    with pytest.raises(ProblemError, match="without `large_losses`"):
        from_fit("buhlmann-straub", {"entity": "id", "large_losses": 120.0, **COLUMNS})
    with pytest.raises(ProblemError, match="best_fit"):
        from_fit("comparison", {"entity": "id", "candidates": [{"name": "a", "kind": "buhlmann-straub"}], **COLUMNS})

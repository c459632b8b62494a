"""Partial credibility for GLMs, against closed forms, SciPy's least squares and regression credibility."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from app.examples import example_columns
from app.kinds.glm_credibility import KIND
from app.kinds.kind import Context
from app.kinds.local import fit
from app.limits import Limits
from app.problems import InputError, TooLargeError
from app.tabular.building import column_array

COLUMNS = {"entity": "id", "response": "y", "terms": ["x"], "weight": "w"}
MEANS = {"log": np.exp, "inverse": lambda eta: 1 / eta, "sqrt": np.square, "logit": lambda eta: 1 / (1 + np.exp(-eta))}


def book(mean=np.exp, collective=(2.0, 0.1), spreads=(0.3, 0.05), noise=0.5, entities=12, least=1, seed=0):
    """Return an unbalanced panel whose first entity has `least` rows."""
    random = np.random.default_rng(seed)
    ids = np.repeat(np.arange(entities), [least, *random.integers(4, 9, entities - 1)])
    x, w = random.uniform(-2, 2, len(ids)), random.uniform(0.5, 4, len(ids))
    lines = random.normal(collective, spreads, (entities, 2))[ids]
    return {"id": ids, "x": x, "w": w, "y": mean(lines[:, 0] + lines[:, 1] * x) + random.normal(0, noise / w**0.5)}


def premiums(fitted):
    return column_array(fitted.result.tables["fitted"], "premium")


def codes(fitted):
    return {notice.code for notice in fitted.result.warnings}


@pytest.mark.parametrize(
    "known",
    [
        None,
        {"within_variance": 3.0},
        {"collective_coefficients": [8, 1], "within_variance": 2.0, "between_covariance": [[4, 0.5], [0.5, 0.25]]},
        {"collective_coefficients": [8, 1], "within_variance": 2.0, "between_covariance": [[4, 1], [1, 0.25]]},
    ],
)
def test_the_identity_link_is_regression_credibility(known):
    data, rows = book(), [{"id": entity, "x": x} for entity in (0, 3, 7, "new") for x in (-1.0, 9.0)]
    ours = fit("glm-credibility", data, **COLUMNS, link="identity", known=known)
    theirs = fit("regression", data, entity="id", value="y", weight="w", terms=["x"], known=known)
    rows += [{"id": int(entity), "x": x} for entity, x in zip(data["id"], data["x"], strict=True)]
    expected = [quote["premium"] for quote in theirs.quote(rows)]
    assert [quote["premium"] for quote in ours.quote(rows)] == pytest.approx(expected, rel=1e-6)
    assert premiums(ours) == pytest.approx(expected[8:], rel=1e-6)
    for name in ("collective_coefficients", "within_variance", "between_covariance"):
        found, wanted = (np.array(getattr(each.result.parameters, name)) for each in (ours, theirs))
        assert found == pytest.approx(wanted, rel=1e-5)


def test_the_identity_matrix_is_hachemeisters_carried_to_fitted_means():
    data, between = book(), np.array([[4, 0.5], [0.5, 0.25]])
    known = {"collective_coefficients": [8, 1], "within_variance": 2.0, "between_covariance": between.tolist()}
    contract = fit("glm-credibility", data, **COLUMNS, link="identity", known=known).summary()["tables"]["entities"]
    rows = data["id"] == 5
    design = np.column_stack([np.ones(rows.sum()), data["x"][rows]])
    credibility = between @ np.linalg.inv(between + 2.0 * np.linalg.inv(design.T * data["w"][rows] @ design))  # (3.12)
    expected = design @ credibility @ np.linalg.pinv(design)
    assert np.array(contract["items"][5]["credibility_matrix"]) == pytest.approx(expected, abs=1e-9)


def test_a_log_link_agrees_with_lognormal_moments():
    # With as many rows as coefficients the own fit is the data, so every moment in (3.42) has a closed form.
    b, between, within = np.array([3.0, 0.2]), np.array([[0.09, 0.02], [0.02, 0.04]]), 9.0
    y, w, design = np.array([26.0, 24.0]), np.array([1.0, 3.0]), np.array([[1, 0], [1, 1], [1, 2.0]])
    centre, covariance = np.exp(design @ b), design @ between @ design.T
    lift = np.exp(covariance.diagonal() / 2)
    moments = np.outer(centre, centre) * (np.outer(lift, lift) * np.exp(covariance) - lift - lift[:, None] + 1)
    matrix = moments[:, :2] @ np.linalg.inv(moments[:2, :2] + np.diag(within / w))
    known = {"collective_coefficients": b.tolist(), "within_variance": within, "between_covariance": between.tolist()}
    data = {"id": [1, 1], "x": [0.0, 1.0], "w": w.tolist(), "y": y.tolist()}
    fitted = fit("glm-credibility", data, **COLUMNS, known=known, draws=100_000)
    found = fitted.result.tables["entities"]["credibility_matrix"][0].as_py()
    assert np.array(found) == pytest.approx(matrix[:2], abs=0.005)
    quotes = fitted.quote([{"id": 1, "x": x} for x in (0, 1, 2)])
    assert [quote["premium"] for quote in quotes] == pytest.approx(centre + matrix @ (y - centre[:2]), rel=0.003)
    assert [quote["collective"] for quote in quotes] == pytest.approx(centre)


@pytest.mark.parametrize(
    ("link", "collective", "spreads", "noise"),
    [
        ("log", (2.0, 0.1), (0.3, 0.05), 1.0),
        ("inverse", (0.2, 0.02), (0.02, 0.005), 0.5),
        ("sqrt", (3.0, 0.3), (0.3, 0.1), 1.0),
        ("logit", (-0.5, 0.3), (0.3, 0.1), 0.03),
    ],
)
def test_own_coefficients_are_least_squares_through_the_link(link, collective, spreads, noise):
    data = book(MEANS[link], collective, spreads, noise, least=5)
    fitted = fit("glm-credibility", data, **COLUMNS, link=link, draws=100)
    assert fitted.result.diagnostics.converged
    for entity, own in enumerate(fitted.result.tables["entities"]["own_coefficients"].to_pylist()):
        x, y, w = (data[name][data["id"] == entity] for name in "xyw")

        def residuals(line, x=x, y=y, w=w):
            return w**0.5 * (y - MEANS[link](line[0] + line[1] * x))

        assert own == pytest.approx(least_squares(residuals, collective, xtol=1e-14, ftol=1e-14).x, abs=1e-6)
        assert fitted.quote([{"id": entity, "x": 1}])[0]["own"] == pytest.approx(MEANS[link](sum(own)))


def test_the_structure_is_recovered_from_many_contracts():
    found = fit("glm-credibility", book(noise=1.0, entities=1500), **COLUMNS, draws=40).result.parameters
    assert found.collective_coefficients == pytest.approx([2.0, 0.1], abs=0.02)
    assert found.within_variance == pytest.approx(1.0, rel=0.05)
    assert np.diag(found.between_covariance) == pytest.approx([0.09, 0.0025], rel=0.15)


def test_premiums_do_not_depend_on_order_labels_or_units():
    data = book()
    order = np.random.default_rng(1).permutation(len(data["y"]))
    moved = {"id": 100 - data["id"], "x": 2020 + 3 * data["x"], "w": 50 * data["w"], "y": 1000 * data["y"]}
    other = fit("glm-credibility", {name: column[order] for name, column in moved.items()}, **COLUMNS, draws=200)
    assert premiums(other) / 1000 == pytest.approx(
        premiums(fit("glm-credibility", data, **COLUMNS, draws=200))[order], rel=1e-4
    )


def test_the_seed_repeats_premiums_and_another_barely_moves_them():
    first, again, other = (premiums(fit("glm-credibility", book(), **COLUMNS, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert 0 < np.abs(other / first - 1).max() < 0.02


def test_quotes_the_fitted_table_and_the_matrix_agree():
    data = book()
    data["kind"] = np.where(np.arange(len(data["y"])) % 3, "car", "van")
    fitted = fit("glm-credibility", data, **COLUMNS | {"terms": ["x", "kind"]}, draws=200)
    rows = [{"id": int(i), "x": x, "kind": str(k)} for i, x, k in zip(data["id"], data["x"], data["kind"], strict=True)]
    assert [quote["premium"] for quote in fitted.quote(rows)] == pytest.approx(premiums(fitted), rel=1e-8)
    own, collective = (column_array(fitted.result.tables["fitted"], n)[data["id"] == 4] for n in ("own", "collective"))
    matrix = np.array(fitted.result.tables["entities"]["credibility_matrix"][4].as_py())
    assert collective + matrix @ (own - collective) == pytest.approx(premiums(fitted)[data["id"] == 4])
    (new,) = fitted.quote([{"id": "new", "x": 0, "kind": "car"}])
    assert (new["known_entity"], new["premium"]) == (False, new["collective"])


def test_plentiful_experience_is_believed_and_none_without_differences():
    data, known = book(noise=1e-3, least=4), {"collective_coefficients": [2, 0.1], "within_variance": 1e-6}
    believed = fit("glm-credibility", data, **COLUMNS, known=known | {"between_covariance": [[0.09, 0], [0, 0.0025]]})
    assert premiums(believed) == pytest.approx(data["y"], rel=2e-3)
    alike = fit("glm-credibility", data, **COLUMNS, known=known | {"between_covariance": [[0, 0], [0, 0]]})
    assert premiums(alike) == pytest.approx(np.exp(2 + 0.1 * data["x"]))


def test_contracts_with_one_row_or_no_claims_are_named_and_priced():
    data = book(noise=4.0)
    data["y"] = np.where(data["id"] == 3, 0.0, np.abs(data["y"]))
    fitted = fit("glm-credibility", data, **COLUMNS, draws=200)
    own = fitted.result.tables["entities"]["own_coefficients"].to_pylist()
    assert [index for index, line in enumerate(own) if line is None] == [0, 3]
    assert {"not_identified", "no_own_estimate"} <= codes(fitted)
    (quote,) = fitted.quote([{"id": 3, "x": 0}])
    assert 0 < quote["premium"] < quote["collective"]


def test_a_contract_beyond_all_draws_and_an_unsuitable_link_are_flagged():
    known = {"collective_coefficients": [2, 0.1], "within_variance": 0.25, "between_covariance": [[0.01, 0], [0, 1e-3]]}
    data = book()
    data["y"] = np.where(data["id"] == 2, 30 * data["y"], data["y"])
    assert "outlying_experience" in codes(fit("glm-credibility", data, **COLUMNS, known=known, draws=200))
    wide = known | {"collective_coefficients": [0.15, 0]}
    assert "link_unsuitable" in codes(fit("glm-credibility", book(), **COLUMNS, known=wide, link="inverse", draws=200))


def test_errors_that_grow_with_the_mean_are_pointed_out():
    data = book(spreads=(1.0, 0.05), noise=0.0, entities=40)
    shocks = np.random.default_rng(2).normal(0, 0.2 / data["w"] ** 0.5)
    for errors, warned in ((shocks, False), (shocks * data["y"], True)):
        fitted = fit("glm-credibility", data | {"y": data["y"] + errors}, **COLUMNS, draws=100)
        assert ("unequal_variance" in codes(fitted)) == warned


def test_a_blend_below_zero_is_held_at_zero_and_flagged():
    # Far out in x the premium is a straight line in the experience, which the poorest contract takes below 0.
    known = {"collective_coefficients": [2, 0], "within_variance": 0.01, "between_covariance": [[0.01, 0], [0, 0.04]]}
    fitted = fit("glm-credibility", {"id": [1, 1], "x": [0, 1], "w": [1, 1], "y": [7.4, 3.0]}, **COLUMNS, known=known)
    near, far = fitted.quote([{"id": 1, "x": 1}, {"id": 1, "x": 5}])
    assert (near["clipped"], far["clipped"], far["premium"]) == (False, True, 0)


def test_a_total_over_exposure_is_the_weighted_mean():
    data = book()
    totals = fit(
        "glm-credibility", data | {"y": data["y"] * data["w"]}, entity="id", response="y", exposure="w", draws=50
    )
    assert premiums(totals) == pytest.approx(
        premiums(fit("glm-credibility", data, **COLUMNS | {"terms": []}, draws=50))
    )


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"response": "loss"}, "response"),
        ({"link": "logit"}, "response"),
        ({"known": {"collective_coefficients": [1]}}, "known.collective_coefficients"),
        ({"known": {"between_covariance": [[1, 2], [2, 1]]}}, "known.between_covariance"),
        ({"known": {"between_covariance": [[1, 0.5], [0, 1]]}}, "known.between_covariance"),
        ({"known": {"collective_coefficients": [-1, 0]}, "link": "inverse"}, "link"),
        ({"categorical": ["x"]}, "terms"),
        ({"terms": ["x", "w"], "draws": 20}, "draws"),
        ({"where": {"id": 1}}, "entity"),
    ],
)
def test_bad_input_names_its_field(change, field):
    with pytest.raises(InputError) as caught:
        fit("glm-credibility", book(), **COLUMNS | change)
    assert caught.value.faults[0].field == field


def test_draws_times_rows_has_a_limit():
    fields = {"entity": "state", "response": "severity", "data": example_columns("hachemeister")}
    with pytest.raises(TooLargeError, match="MAX_SIMULATED_ROWS"):
        KIND.run(KIND.request(**fields), Context(limits=Limits(max_simulated_rows=59_999)))

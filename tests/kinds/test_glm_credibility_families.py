"""Partial credibility where a row's variance grows with its mean, against a known truth."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from app.estimators.glm.families import named_family
from app.estimators.glm.sampling import draw_responses
from app.kinds.local import fit
from app.problems import ProblemError
from tests.kinds.glm.books import column

FIELDS = {"response": "total", "exposure": "size", "terms": ["year"]}
FAMILIES = [
    {"family": "poisson"},
    {"family": "gamma"},
    {"family": "inverse-gaussian"},
    {"family": "tweedie", "power": 1.5},
    {"family": "binomial", "link": "logit"},
]


def family_of(fields):
    return named_family(fields["family"], fields.get("power"))


def portfolio(seed, fields, contracts=6, size=8.0, spread=0.4):
    """Return rows of unequal sizes, and their true means."""
    random, codes = np.random.default_rng(seed), np.repeat(np.arange(contracts), 8)
    years, sizes = np.tile(np.arange(8) - 3.5, contracts), np.ceil(size * random.lognormal(0, 0.5, contracts))[codes]
    means = np.exp(random.normal(0, spread, contracts)[codes] + random.normal(0.05, 0.06, contracts)[codes] * years)
    means = means / (1 + means) if fields["family"] == "binomial" else means
    totals = sizes * draw_responses(random, family_of(fields), means, sizes)
    return {"contract": codes, "year": years, "size": sizes, "total": np.round(totals, 9)}, means


@pytest.mark.parametrize("fields", [*FAMILIES, {"family": "normal"}], ids=lambda fields: fields["family"])
def test_drawn_responses_have_their_familys_mean_and_variance(fields):
    family = family_of(fields)
    drawn = draw_responses(np.random.default_rng(0), family, np.full(100_000, 0.4), np.array(5.0))
    assert (drawn.mean(), drawn.var()) == pytest.approx((0.4, family.variance(np.array(0.4)) / 5), rel=0.03)


@pytest.mark.parametrize("fields", FAMILIES, ids=lambda fields: fields["family"])
def test_a_contracts_own_fit_is_its_glm_and_its_premiums_ignore_labels_and_order(fields):
    data, _ = portfolio(1, fields)
    fitted = fit("glm-credibility", data, entity="contract", draws=100, **FIELDS, **fields)
    alone = fit("glm", data, where={"contract": 2}, **FIELDS, **fields)
    own = fitted.result.tables["entities"].column("own_coefficients")[2].as_py()
    assert own == pytest.approx(column(alone, "coefficients", "estimate"), rel=1e-5)
    quotes = fitted.quote(pa.table(data).to_pylist())
    assert [quote["premium"] for quote in quotes] == pytest.approx(column(fitted, "fitted", "premium"))
    turned = {name: values[::-1] for name, values in data.items()} | {"contract": 9 - data["contract"][::-1]}
    again = fit("glm-credibility", turned, entity="contract", draws=100, **FIELDS, **fields)
    assert column(again, "fitted", "premium")[::-1] == pytest.approx(column(fitted, "fitted", "premium"), rel=1e-5)


def test_with_no_terms_poisson_counts_get_the_best_linear_premium():
    # Zhou's (3.42) around m = exp(b), with the moments of a lognormal mean and Poisson counts in closed form.
    law, data = stats.lognorm(0.5, scale=0.2), {"contract": ["a", "b"], "size": [10, 40], "total": [0, 13]}
    known = {"collective_coefficients": [np.log(0.2)], "between_covariance": [[0.25]], "within_variance": 1}
    fields = FIELDS | {"terms": [], "family": "poisson", "known": known, "draws": 40_000}
    signal, sizes = law.var() + (law.mean() - 0.2) ** 2, np.array(data["size"])
    expected = 0.2 + signal / (signal + law.mean() / sizes) * (data["total"] / sizes - 0.2)
    fitted = fit("glm-credibility", data, entity="contract", **fields)
    assert column(fitted, "fitted", "premium") == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("fields", FAMILIES[:2] + FAMILIES[3:4], ids=lambda fields: fields["family"])
def test_with_its_family_the_blend_is_about_as_good_as_a_glmm(fields):
    errors = np.zeros(3)
    for seed in range(3):
        data, means = portfolio(seed, fields, contracts=60, size=1.0, spread=0.6)
        glmm = fit("glm", data, random=["contract"], random_slopes=["year"], **FIELDS, **fields)
        blends = (fit("glm-credibility", data, entity="contract", **FIELDS, **own) for own in (fields, {}))
        premiums = [column(glmm, "classes", "premium").reshape(8, 60).T.ravel()]
        premiums += [column(blend, "fitted", "premium") for blend in blends]
        errors += ((np.array(premiums) / means - 1) ** 2).mean(axis=1)
    assert errors[1] < 1.2 * errors[0]
    assert errors[1] < 0.95 * errors[2]


def test_whole_counts_vary_at_least_as_poisson_counts_do_and_amounts_as_they_like():
    data, _ = portfolio(2, FAMILIES[0], contracts=20)
    data["total"] = np.round(data["size"] * (1 + data["contract"] % 3))
    data["total"][::5] += 1
    fields = {"entity": "contract", "family": "poisson", "draws": 50, **FIELDS}
    assert fit("glm-credibility", data, **fields).result.parameters.within_variance == 1
    assert (
        fit("glm-credibility", data | {"total": data["total"] + 0.5}, **fields).result.parameters.within_variance < 0.2
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"family": "gamma"}, "value 0 in row 4.*tweedie"),
        ({"family": "tweedie"}, "Give `power`"),
        ({"family": "binomial"}, "Set `link` to logit"),
        ({"family": "binomial", "link": "logit"}, "at most the number of trials"),
        ({"family": "poisson", "link": "identity"}, "Use log"),
    ],
)
def test_a_family_that_does_not_suit_is_refused(fields, message):
    data, _ = portfolio(3, FAMILIES[0])
    data["total"][3] = 0
    with pytest.raises(ProblemError, match=message):
        fit("glm-credibility", data, entity="contract", **FIELDS, **fields)


def test_a_quote_names_what_lies_outside_the_data():
    fitted = fit("glm-credibility", portfolio(4, FAMILIES[1])[0], entity="contract", draws=50, **FIELDS)
    quotes = fitted.quote([{"contract": c, "year": year} for c, year in ((1, 3.5), (1, 3.6), ("new", 0), ("new", -9))])
    assert [quote["outside_data"] for quote in quotes] == [[], ["year"], ["contract"], ["contract", "year"]]

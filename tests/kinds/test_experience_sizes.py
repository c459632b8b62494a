"""Neither a cap that is estimated nor a fit of logarithms may move premium between sizes of risk."""

import numpy as np
import pytest

import credence
from app.examples import example_columns

COLUMNS = {"entity": "e", "value": "y", "weight": "w"}
PERIODS = 6


def codes(fit):
    return [warning.code for warning in fit.warnings]


def premiums(fit, count, **terms):
    return np.array([quote["premium"] for quote in fit.quote([{"e": e, **terms} for e in range(count)])])


def claims_book(seed, sizes, spread=0.3):
    """Return Poisson claims of lognormal size, and the true means, which do not depend on size."""
    random = np.random.default_rng(seed)
    means = 100 * random.lognormal(-(spread**2) / 2, spread, len(sizes))
    entities = np.repeat(np.arange(len(sizes)), PERIODS)
    weights = sizes[entities] * random.uniform(0.8, 1.2, len(entities))
    rows = np.repeat(np.arange(len(entities)), random.poisson(weights * means[entities] / 100))
    losses = np.bincount(rows, 100 * random.lognormal(-1.125, 1.5, len(rows)), len(entities))
    return {"e": entities, "w": weights, "y": losses / weights}, means


SIZES = {"two sizes": np.repeat([1.0, 30], [320, 80]), "all sizes": np.geomspace(0.5, 100, 400)}


@pytest.mark.parametrize("spread", [0, 0.3])
@pytest.mark.parametrize("sizes", SIZES)
def test_an_estimated_cap_charges_small_and_large_risks_their_true_means(sizes, spread):
    gaps = []
    for seed in range(12):
        data, means = claims_book(seed, SIZES[sizes], spread)
        found = premiums(credence.fit("buhlmann-straub", data, **COLUMNS, large_losses="estimate"), 400)
        assert found[data["e"]] @ data["w"] == pytest.approx(data["y"] @ data["w"])
        gaps.append((found - means).reshape(5, -1).mean(axis=1))
    assert np.mean(gaps, axis=0) == pytest.approx(0, abs=3)


@pytest.mark.parametrize("sizes", SIZES)
def test_an_estimated_cap_brings_premiums_nearer_to_the_truth_and_covers_it(sizes):
    plain, capped, held = [], [], []
    for seed in range(12):
        data, means = claims_book(seed, SIZES[sizes])
        fit = credence.fit("buhlmann-straub", data, **COLUMNS, large_losses="estimate")
        plain.append((premiums(credence.fit("buhlmann-straub", data, **COLUMNS), 400) - means) ** 2)
        capped.append((premiums(fit, 400) - means) ** 2)
        quotes = fit.quote([{"e": e} for e in range(400)])
        held += [quote["lower"] < mean < quote["upper"] for quote, mean in zip(quotes, means, strict=True)]
    assert np.mean(capped) < 0.95 * np.mean(plain)
    assert np.mean(held) == pytest.approx(0.95, abs=0.025)


def test_the_table_gives_each_size_its_cap_and_load():
    data, _ = claims_book(0, SIZES["two sizes"])
    fit = credence.fit("buhlmann-straub", data, **COLUMNS, large_losses="estimate")
    table = fit.table("entities").sort_by("weight")
    weights, caps, loads = (table[name].to_numpy() for name in ("weight", "large_loss_cap", "large_loss_load"))
    assert caps[0] > fit.parameters.large_loss_cap > caps[-1] > 100
    assert np.average(loads, weights=weights) == pytest.approx(fit.parameters.large_loss_load)


def test_a_given_cap_says_how_much_it_takes_from_small_risks():
    data, _ = claims_book(0, np.repeat([1.0, 30], [320, 80]))
    data["w"] = np.where(data["e"] < 320, 1.0, 30.0)
    fit = credence.fit("buhlmann-straub", data, **COLUMNS, large_losses=300)
    excess, small = np.maximum(data["y"] - 300, 0), data["e"] < 320
    share = (excess[small].mean() - np.average(excess, weights=data["w"])) / data["y"][small].mean()
    assert codes(fit) == ["losses_capped", "cap_shifts_premium"]
    assert f"{share:.0%} of the losses of the 320 entities" in fit.warnings[1].message


def test_a_given_cap_on_risks_of_one_size_shifts_nothing():
    for seed in range(10):
        fit = credence.fit("buhlmann-straub", claims_book(seed, np.ones(200))[0], **COLUMNS, large_losses=300)
        assert codes(fit)[0] == "losses_capped"
        assert "cap_shifts_premium" not in codes(fit)


def growing_book(seed, sizes, law, growth=0.0):
    """Return values around means that rise by 5% a period, and those means in period 0."""
    random = np.random.default_rng(seed)
    entities, times = np.divmod(np.arange(len(sizes) * PERIODS), PERIODS)
    levels, weights = random.lognormal(4.6, 0.25, len(sizes)), sizes[entities] * (1 + growth) ** times
    variances = np.log1p(1 / weights)
    noise = random.gamma(weights, 1 / weights) if law == "gamma" else random.lognormal(-variances / 2, variances**0.5)
    return {"e": entities, "t": times, "w": weights, "y": levels[entities] * 1.05**times * noise}, levels


def exponential(data, **fields):
    return credence.fit("regression", data, **COLUMNS, terms=["t"], trend="exponential", **fields)


@pytest.mark.parametrize("intercept", ["credible", "own"])
@pytest.mark.parametrize(
    ("law", "sizes"), [("gamma", np.repeat([1.5, 50], 400)), ("lognormal", np.geomspace(1, 99, 800))]
)
def test_an_exponential_trend_charges_thin_and_heavy_entities_their_true_means(law, sizes, intercept):
    ratios = []
    for seed in range(3):
        data, levels = growing_book(seed, sizes, law)
        fit = exponential(data, intercept=intercept)
        *found, new = premiums(fit, 801, t=3) * fit.parameters.retransformation_factor / 1.05**3
        ratios.append(
            [*(np.reshape(found, (4, -1)).sum(axis=1) / levels.reshape(4, -1).sum(axis=1)), new / levels.mean()]
        )
        assert "size_factors_applied" in codes(fit)
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.03)


def test_a_premium_is_e_to_the_line_times_the_size_factor():
    fit = exponential(growing_book(0, np.geomspace(1, 99, 30), "gamma")[0])
    row = fit.table("entities").to_pylist()[0]
    (quote,), (new,) = fit.quote([{"e": row["entity"], "t": 7}]), fit.quote([{"e": "new", "t": 7}])
    assert row["size_factor"] > 1.05
    assert quote["premium"] == pytest.approx(np.exp(np.dot(row["coefficients"], [1, 7])) * row["size_factor"])
    assert quote["collective"] == new["premium"]


def test_entities_that_are_all_heavy_get_no_size_factor():
    columns = {"entity": "state", "value": "severity", "weight": "claims", "terms": ["quarter"]}
    fit = credence.fit("regression", example_columns("hachemeister"), **columns, trend="exponential")
    assert "size_factor" not in fit.table("entities").column_names


def test_weights_that_grow_are_said_to_bias_the_growth_rate():
    steady, growing = (exponential(growing_book(0, np.full(2000, 3.0), "gamma", growth)[0]) for growth in (0, 0.2))
    assert "biased_estimate" not in codes(steady)
    message = next(warning.message for warning in growing.warnings if warning.code == "biased_estimate")
    said = float(message.split("about ")[1].split()[0]) / 100
    assert "too high" in message
    assert said == pytest.approx(growing.parameters.growth_rates["t"] - 0.05, abs=0.007)

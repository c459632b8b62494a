"""Tariffs of simulated books, against the rates that the claims were drawn from."""

import numpy as np
import pytest

from tests.kinds.tariff.books import (
    AMOUNTS,
    BOTH,
    COUNTS,
    FACTORS,
    LOCATION,
    counted,
    excess_deviance,
    motor,
    quoted,
    rates,
    tariff,
)

AGES = np.arange(18, 86)


def by_age(ages):
    return 0.15 * np.exp(0.9 * np.exp((18 - ages) / 8) + 0.02 * np.maximum(ages - 65, 0))


def drivers(seed, rows=20_000):
    """Return a book with few drivers at either end, unequal exposures and lognormal claims of the mean 1,000."""
    random = np.random.default_rng(seed)
    ages, exposures = 18 + np.floor(68 * random.beta(1.4, 2.2, rows)), random.uniform(0.1, 1, rows)
    claims = random.poisson(exposures * by_age(ages))
    amounts = np.bincount(np.repeat(np.arange(rows), claims), 1000 * random.lognormal(-0.5, 1, claims.sum()), rows)
    return {"age": ages, "exposure": exposures, "claims": claims, "amount": amounts}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "size"), [(COUNTS, 1), (BOTH, 1000), (AMOUNTS, 1000)], ids=["counts", "both", "pure"]
)
def test_a_curve_recovers_the_truth_with_intervals_that_cover_it(fields, size):
    truth, errors, held, within, chances = size * by_age(AGES), [], [], [], []
    for seed in range(40):
        quotes = tariff(drivers(seed), **fields, factors=["age"]).quote([{"age": int(age)} for age in AGES])
        premium, lower, upper, chance = (
            np.array([quote[name] for quote in quotes])
            for name in ("premium", "lower", "upper", "full_credibility_probability")
        )
        errors.append(np.log(premium / truth))
        held.append((lower <= truth) & (truth <= upper))
        within.append(np.abs(premium / truth - 1) <= 0.1)
        chances.append(chance)
    assert np.abs(np.mean(errors, axis=0))[3:-12].max() < 0.06
    assert np.sqrt(np.mean(np.square(errors))) < np.log(truth).std() / 2
    assert 0.91 < np.mean(held) < 0.99
    assert np.mean(within) == pytest.approx(np.mean(chances), abs=0.06)


def test_the_intervals_of_unequal_levels_cover_their_effects():
    held = []
    for seed in range(25):
        random = np.random.default_rng(seed)
        truth, levels = 0.2 * random.lognormal(0, 0.3, 80), random.choice(80, 8000, p=random.dirichlet(np.ones(80)))
        fit, seen = (
            tariff(counted(truth[levels], seed, k=levels), **COUNTS, factors=["k"], categorical=["k"]),
            np.unique(levels),
        )
        lower, upper = (quoted(fit, {"k": seen}, end) for end in ("lower", "upper"))
        held += list((lower <= truth[seen]) & (truth[seen] <= upper))
    assert np.mean(held) == pytest.approx(0.95, abs=0.02)


def noise(rows, seed):
    random = np.random.default_rng([seed, 99])
    texts = {
        f"text{count}": np.char.add("L", random.integers(count, size=rows).astype(str)) for count in (2, 7, 40, 200)
    }
    return texts | {"uniform": random.random(rows), "skewed": random.lognormal(0, 2, rows)}


@pytest.mark.parametrize("fields", [COUNTS, BOTH, AMOUNTS], ids=["counts", "both", "pure"])
def test_noise_comes_out_flat_and_the_premiums_balance(fields):
    rows, found = [], 0
    for seed in range(5):
        book, idle = drivers(seed), noise(20_000, seed)
        fit = tariff(book | idle, **fields, factors=["age", *idle])
        rows += [row for row in fit.table("rating_table").to_pylist() if row["factor"] in idle]
        found += len(fit.parameters.interactions)
        spreads = {row["factor"]: row["spread"] for row in fit.table("factors").to_pylist()}
        assert np.mean([spreads[name] for name in idle]) < spreads["age"] / 4
        losses = book["amount" if "amount" in fields else "claims"]
        assert quoted(fit, book | idle) @ book["exposure"] == pytest.approx(losses.sum(), rel=1e-6)
    assert found == 0
    assert np.median([abs(row["relativity"] - 1) for row in rows]) < 0.03
    assert np.mean([row["lower"] <= 1 <= row["upper"] for row in rows]) > 0.95


def test_noise_factors_barely_cost_accuracy_on_new_rows():
    costs = []
    for seed in range(3):
        book, fresh = motor(15_000, seed), motor(3000, seed + 50)
        book, fresh = book | noise(len(book["age"]), seed), fresh | noise(len(fresh["age"]), seed + 50)
        truth = fresh["true_frequency"]
        flat = excess_deviance(truth, truth.mean())
        plain, noisy = (
            excess_deviance(truth, quoted(tariff(book, **COUNTS, factors=factors), fresh))
            for factors in (FACTORS, [*FACTORS, *noise(1, 0)])
        )
        assert plain < 0.45 * flat  # The areas are left out, and hold a third of it.
        costs.append((noisy - plain) / flat)
    assert np.mean(costs) < 0.02


def test_the_one_real_interaction_is_found_and_pays():
    random = np.random.default_rng(0)
    book = {"age": random.integers(18, 80, 40_000), "use": random.choice(["home", "work"], 40_000)}
    truth = by_age(book["age"]) * np.where((book["age"] < 35) & (book["use"] == "work"), 1.8, 1)
    book = counted(truth, 1, **book, **noise(40_000, 0))
    fields = COUNTS | {"factors": ["age", "use", "text7", "uniform"]}
    found, plain = tariff(book, **fields), tariff(book, **fields, interactions="none")
    assert found.parameters.interactions == [["age", "use"]]
    assert excess_deviance(truth, quoted(found, book)) < excess_deviance(truth, quoted(plain, book)) / 2


def test_thin_and_new_areas_borrow_from_their_neighbours():
    random = np.random.default_rng(2)
    north, east = random.uniform(50, 52, 500), random.uniform(3, 6, 500)
    truth, areas = 0.2 * np.exp(0.5 * np.sin(2.5 * north) * np.cos(1.5 * east)), random.integers(400, size=25_000)
    places = {"area": np.arange(500), "latitude": north, "longitude": east}
    book = counted(truth[areas], 3, **{name: values[areas] for name, values in places.items()})
    mapped = quoted(tariff(book, **COUNTS, location=LOCATION), places)
    alone = quoted(tariff(book, **COUNTS, factors=["area"], categorical=["area"]), places)
    for part, share in ((slice(400), 0.5), (slice(400, None), 0.25)):
        assert excess_deviance(truth[part], mapped[part]) < share * excess_deviance(truth[part], alone[part])


def test_a_level_is_drawn_towards_its_parent():
    random = np.random.default_rng(4)
    makes, models = np.repeat([0.1, 0.4], 5000), random.integers(20, size=10_000)
    book = counted(makes * random.lognormal(0, 0.2, 20)[models], 5, make=np.where(makes > 0.2, "B", "A"), model=models)
    fit = tariff(book, **COUNTS, factors=[{"column": "model", "within": "make"}])
    assert quoted(fit, {"make": ["A", "B"], "model": [99, 99]}) == pytest.approx([0.1, 0.4], rel=0.15)


def test_current_rates_stand_unless_the_claims_contradict_them():
    random = np.random.default_rng(6)
    ages, zones = random.integers(18, 80, 30_000), random.choice(list("abcd"), 30_000)
    book = counted(by_age(ages) * np.where(zones == "d", 1.5, 1), 7, age=ages, zone=zones, now=by_age(ages))
    fit = tariff(book, **COUNTS, factors=["age", "zone"], expected="now")
    zone = rates(fit, "zone")
    assert list(rates(fit, "age").values()) == pytest.approx([1] * len(rates(fit, "age")), abs=0.05)
    assert zone["d"] / np.mean([zone[name] for name in "abc"]) == pytest.approx(1.5, rel=0.06)


@pytest.mark.parametrize("fields", [COUNTS, BOTH], ids=["counts", "both"])
def test_other_factors_adapt_to_fixed_relativities(fields):
    """With `sex` held at 1, `car` takes on what the two share: each car's premium is its own mean loss."""
    random = np.random.default_rng(8)
    is_male = random.random(60_000) < 0.5
    is_fast = random.random(60_000) < np.where(is_male, 0.8, 0.2)
    book = counted(
        np.where(is_male, 0.6, 0.3), 9, sex=np.where(is_male, "m", "f"), car=np.where(is_fast, "fast", "slow")
    )
    book["amount"] = random.gamma(book["claims"] * 4, 25)
    fit = tariff(book, **fields, factors=[{"column": "sex", "fixed": {"m": 1, "f": 1}}, "car"])
    losses = book["amount" if "amount" in fields else "claims"]
    assert rates(fit, "sex") == pytest.approx({"m": 1, "f": 1})
    assert quoted(fit, {"sex": ["m", "f"], "car": ["fast", "slow"]}) == pytest.approx(
        [losses[is_fast].mean(), losses[~is_fast].mean()], rel=0.01
    )


@pytest.mark.parametrize("fields", [COUNTS, BOTH, AMOUNTS], ids=["counts", "both", "pure"])
@pytest.mark.parametrize("more", [{}, {"breaks": [22, 30, 45, 60, 70]}], ids=["curve", "bands"])
def test_a_monotone_premium_never_turns_back(fields, more):
    book = drivers(3, 60_000)
    free, held = (
        np.diff(quoted(tariff(book, **fields, factors=[{"column": "age", **more, **option}]), {"age": AGES}))
        for option in ({}, {"monotone": "decreasing"})
    )
    assert free.max() > 0 >= held.max()
    assert held.min() < 0


def test_own_experience_recovers_the_variance_and_the_drift_of_the_levels():
    random, entities, years = np.random.default_rng(10), 12_000, 7
    levels = [random.gamma(2, 0.5, entities)]
    for _ in range(years - 1):  # A level that is drawn anew with the chance 0.2 has the autocorrelation 0.8.
        levels.append(np.where(random.random(entities) < 0.8, levels[-1], random.gamma(2, 0.5, entities)))
    policies, periods = np.tile(np.arange(entities), years - 1), np.repeat(2018 + np.arange(years - 1), entities)
    book = counted(0.5 * np.concatenate(levels[:-1]), 11, policy=policies, year=periods)
    drifting, steady = tariff(book, **COUNTS, entity="policy", period="year"), tariff(book, **COUNTS, entity="policy")
    assert drifting.parameters.variances["policy"] == pytest.approx(0.5, rel=0.15)
    assert drifting.parameters.decay == pytest.approx(0.8, abs=0.05)
    errors = [
        np.mean((quoted(fit, {"policy": np.arange(entities)}) - levels[-1] / 2) ** 2) for fit in (drifting, steady)
    ]
    assert errors[0] < errors[1] < np.var(levels[-1] / 2)


def test_quotes_are_at_the_level_of_the_latest_period():
    years = np.repeat([2022, 2023, 2024], 20_000)
    fit = tariff(counted(0.3 * 1.2 ** (years - 2022), 12, year=years), **COUNTS, period="year")
    assert fit.quote([{}])[0]["premium"] == pytest.approx(0.3 * 1.44, rel=0.03)


def test_the_excess_of_large_claims_comes_back_as_an_even_load():
    book = drivers(13)
    book["amount"][np.argmax((book["claims"] == 1) & (book["age"] == 40))] = 3e6
    capped = np.minimum(book["amount"], 8000 * book["claims"])
    load = book["amount"].sum() / capped.sum()
    fit, by_hand = (
        tariff(book, **BOTH, factors=["age"], large_claims=8000),
        tariff(book | {"amount": capped}, **BOTH, factors=["age"]),
    )
    assert fit.parameters.large_claim_load == pytest.approx(load - 1)
    assert quoted(fit, {"age": AGES}) == pytest.approx(load * quoted(by_hand, {"age": AGES}))


@pytest.mark.parametrize("power", [1.25, 1.7])
def test_the_tweedie_power_is_recovered(power):
    random = np.random.default_rng(14)
    ages = random.integers(18, 80, 20_000)
    means = 5 * by_age(ages)
    counts = random.poisson(means ** (2 - power) / (2 - power) / 4)
    amounts = random.gamma(counts * (2 - power) / (power - 1), 4 * (power - 1) * means ** (power - 1))
    fit = tariff({"age": ages, "amount": amounts}, amount="amount", factors=["age"])
    assert (fit.parameters.power, fit.parameters.dispersion) == (
        pytest.approx(power, abs=0.02),
        pytest.approx(4, rel=0.1),
    )

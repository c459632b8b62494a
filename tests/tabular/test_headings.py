"""Subtotals under their groups' own names, in tables that are less than perfect."""

import numpy as np
import pytest

from tests.tabular.test_reading import codes, columns, read


def pivot(seed, levels, below, leaf=lambda random: random.lognormal(9, 1, 2)):
    """Return rows of a name and two amounts. A risk's name is the longest, and begins with those of its groups."""
    random = np.random.default_rng(seed)

    def branch(name, depth, count):
        if not depth:
            return [[name, *leaf(random)]]
        rows = [row for letter in "abcdef"[:count] for row in branch(name + letter, depth - 1, random.integers(1, 6))]
        own = [name, *np.sum([row[1:] for row in rows if len(row[0]) == levels + 2], axis=0)]
        return [*rows, own] if below else [own, *rows]

    rows = branch("g", levels + 1, 6)
    return (rows[:-1], rows[-1]) if below else (rows[1:], rows[0])


def file(rows):
    return "name,losses,payroll\n" + "".join(f"{name},{losses:.0f},{payroll:.0f}\n" for name, losses, payroll in rows)


def risks(rows):
    longest = max(len(row[0]) for row in rows)
    return [row[0] for row in rows if len(row[0]) == longest]


shapes = pytest.mark.parametrize(("levels", "below"), [(1, False), (1, True), (2, False), (2, True)])


@shapes
@pytest.mark.parametrize("factors", [[1], [1, 1, 1, -0.3], [1, 1, 0]], ids=["plain", "recoveries", "no losses"])
def test_each_risk_gets_its_groups(levels, below, factors):
    for seed in range(5):
        rows, _ = pivot(seed, levels, below, lambda random: random.lognormal(9, 1, 2) * [random.choice(factors), 1])
        *groups, names, _, _ = columns(file(rows)).values()
        assert (names, "totals_kept" in codes(file(rows))) == (risks(rows), False)
        assert groups == [[name[: 2 + level] for name in names] for level in range(levels)]


@shapes
@pytest.mark.parametrize("is_first", [True, False])
def test_a_grand_total_of_any_name_goes_too(levels, below, is_first):
    rows, grand = pivot(0, levels, below)
    read_as = columns(file([grand, *rows] if is_first else [*rows, grand]))
    assert (read_as["name"], len(read_as)) == (risks(rows), 3 + levels)


@shapes
def test_a_risk_in_no_group_stays(levels, below):
    rows, _ = pivot(0, levels, below)
    read_as = columns(file([*rows, ["Other", 7001, 9113]]))
    assert (read_as["name"], read_as["name group"][-1]) == ([*risks(rows), "Other"], "Other")


@shapes
def test_a_subtotal_that_was_overwritten_is_pointed_out(levels, below):
    rows, _ = pivot(1, levels, below)
    flawed = [[name, *np.multiply(amounts, 1.5 if name == "gc" else 1)] for name, *amounts in rows]
    [doubt] = [notice.message for notice in read(file(flawed)).notices if notice.code == "totals_kept"]
    assert 'was kept as data: "gc"' in doubt
    assert columns(file(flawed), totals="drop-all")["name"] == risks(rows)


def test_an_overwritten_subtotal_among_labelled_ones_is_pointed_out():
    rows, _ = pivot(1, 1, below=True)
    named = [[name + " Total" * (len(name) == 2), losses + 9000 * (name == "gc"), paid] for name, losses, paid in rows]
    assert "totals_kept" in codes(file(named))
    assert columns(file(named), totals="drop-all")["name"] == risks(rows)


@pytest.mark.parametrize("mean", [2, 30, 3000])
@pytest.mark.parametrize("count", [6, 12, 60, 3000])
def test_skewed_counts_form_no_groups_by_chance(count, mean):
    for seed in range(10):
        random = np.random.default_rng(seed)
        amounts = np.repeat(random.poisson(mean * random.lognormal(0, 1.5, count)), 1 + seed % 2)
        content = "name,claims\n" + "".join(f"r{at}x,{claims}\n" for at, claims in enumerate(amounts))
        assert columns(content)["claims"] == amounts.tolist()

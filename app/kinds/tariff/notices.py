"""The warnings of a tariff."""

from collections.abc import Sequence

from app.kinds.tariff.request import TariffLocation
from app.problems import Notice, figure, listed, quoted

EMPTY = "(empty)"


def constant(name: str) -> Notice:
    return Notice("constant_factor", f"Factor {quoted(name)} is the same in every row, so its effect cannot be seen.")


def identifier(name: str, levels: int, rows: int, *, is_left_out: bool) -> Notice:
    done = (
        "It was left out, so its relativity is 1" if is_left_out else "Its levels get the little credibility they earn"
    )
    message = (
        f"Factor {quoted(name)} has {levels:,} levels in {rows:,} rows, so it looks like an identifier. {done}. "
        "If it names policyholders, give it as `entity`."
    )
    return Notice("identifier_as_factor", message)


def dominant_loss(row: int, share: float, *, is_amount: bool) -> Notice:
    cure = "Check it, and set `large_claims` to spread its excess evenly" if is_amount else "Check its count"
    message = f"Row {row} holds {share:.0%} of all the losses, and its noise hides what the other rows show. {cure}."
    return Notice("dominant_loss", message)


def serial_number(name: str) -> Notice:
    message = (
        f"Factor {quoted(name)} numbers the rows, so it looks like an identifier. It was fitted as a curve, which "
        "prices the order of the file. Leave it out unless that is meant."
    )
    return Notice("identifier_as_factor", message)


def mostly_numbers(name: str, levels: Sequence[str | None]) -> Notice | None:
    texts = [level for level in levels if level and not level.lstrip("+-").replace(".", "", 1).isdecimal()]
    if not 0 < 4 * len(texts) < len(levels):
        return None
    message = (
        f"Column {quoted(name)} is mostly numbers, but was read as {len(levels):,} levels because it holds "
        f"{listed(texts, 5)}. Empty those cells to get a curve, or name it in `categorical`."
    )
    return Notice("read_as_levels", message)


def no_claims(name: str, levels: Sequence[str | None]) -> Notice:
    message = (
        f"Factor {quoted(name)} has no claims at {listed((level or EMPTY for level in levels), 8)}. The relativity "
        "there comes from the other levels, lowered only as far as the exposure makes credible."
    )
    return Notice("level_without_claims", message)


def few_claims(rows: int) -> Notice:
    message = (
        f"Only {rows:,} row{' has' if rows == 1 else 's have'} a loss. That is too few to measure how much factors "
        "matter, so relativities may be too flat and intervals too narrow."
    )
    return Notice("few_claims", message)


def fixed_unseen(name: str, levels: Sequence[str]) -> Notice:
    message = f"`fixed` gives {listed(levels, 8)} of {quoted(name)}, which no row has. Check the spelling."
    return Notice("fixed_level_unseen", message)


def coordinates_differ(area: str | None, row: int, areas: int) -> Notice:
    message = (
        f"Coordinates differ within {areas:,} area{'s' * (areas > 1)}, first in row {row} (area {quoted(area)}). "
        "Each area was placed at their mean, weighted by exposure."
    )
    return Notice("coordinates_differ", message)


def no_coordinates(areas: Sequence[str]) -> Notice:
    message = f"There are no coordinates for {listed(areas, 8)}. Such an area borrows from the whole book instead."
    return Notice("no_coordinates", message)


def flat_grid(location: TariffLocation) -> Notice:
    message = (
        f"{quoted(location.latitude)} and {quoted(location.longitude)} hold values that cannot be degrees, so they "
        "were read as a flat grid. If they are degrees, correct the rows that are out of range."
    )
    return Notice("not_degrees", message)


def loosened(pair: str, name: str) -> Notice:
    message = (
        f"The interaction {quoted(pair)} is not bound by what was fixed or made monotone in {quoted(name)}, so "
        "premiums need not keep to that. Leave it out if they must."
    )
    return Notice("constraint_loosened", message)


def cap_takes_much(load: float) -> Notice:
    message = (
        f"`large_claims` cuts off {load / (1 + load):.0%} of the amounts, which come back as an even load. "
        "Check that the cap is in the units of the amounts."
    )
    return Notice("cap_too_low", message)


def no_histories(name: str) -> Notice:
    message = (
        f"No value of {quoted(name)} has two rows or periods, so its amounts cannot be told from chance, and every "
        "modifier is 1. Send more periods, or claim counts."
    )
    return Notice("not_identified", message)


def far_from_current(ratio: float) -> Notice:
    message = (
        f"The losses are {figure(ratio, 3)} times what `expected` gives, and the base rate holds that factor. "
        "`expected` must be a rate per unit of exposure, in the units of the claims or amounts."
    )
    return Notice("far_from_expected", message)


NOT_CONVERGED = Notice(
    "not_converged",
    "The relativities had not settled, so the premiums may be off. Look for a few rows with extreme amounts or tiny "
    "exposures, or set `large_claims`.",
)

"""The names of columns."""

from collections.abc import Sequence


def fold(name: str) -> str:
    """Return a column name without its letter case and stray spaces."""
    return " ".join(name.split()).casefold()


def distinct_names(names: Sequence[str]) -> list[str]:
    """Return the names with repeats numbered: paid, paid_2, paid_3."""
    taken, counts, chosen = set(names), dict.fromkeys(names, 0), []
    for name in names:
        counts[name] += 1
        numbered = name
        if counts[name] > 1:
            while (numbered := f"{name}_{counts[name]}") in taken:
                counts[name] += 1
            taken.add(numbered)
        chosen.append(numbered)
    return chosen

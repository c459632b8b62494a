"""Numbers and labels as a reader wants them."""

import math
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

NOTHING = "–"
_ACRONYMS = {"aic": "AIC", "bic": "BIC", "mse": "MSE", "glm": "GLM", "cp": "Cp", "monte": "Monte", "carlo": "Carlo"}
_HEADINGS = {"p_value": "p-value", "full_credibility_probability": "π", "log_likelihood": "Log-likelihood"}
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def number(value: float, digits: int = 5) -> str:
    """Return a number with about `digits` significant digits, and with all its digits before the point."""
    if value == int(value) and abs(value) < 1e15:
        return _fixed(value, 0)
    if not 1e-7 <= abs(value) < 1e15:
        return f"{value:.{digits - 2}e}".replace("-", "−")
    written = _fixed(value, _decimals(value, digits))
    return written.rstrip("0").rstrip(".") if "." in written else written


def column_format(values: Iterable[float]) -> Callable[[float], str]:
    """Return a format that gives all the numbers of a column the same decimals, where that loses none of them."""
    sizes = [abs(value) for value in values if value]
    whole = all(size == int(size) for size in sizes)
    typical = statistics.median_high(sizes or [0.0])
    decimals = 0 if whole else _decimals(typical, 5 if 1 <= typical < 2 else 4)  # factors differ from 1 in late digits
    decimals -= decimals > 7  # three digits will do for ratios to payroll and their errors

    def formatted(value: float) -> str:
        if decimals > 9 or abs(value) >= 1e15:
            return f"{value:.2e}".replace("-", "−") if value else "0"
        return _fixed(value, decimals)

    return formatted


def heading(name: str) -> str:
    """Return one of our own field names in words."""
    words = " ".join(_ACRONYMS.get(word, word) for word in name.split("_"))
    return _HEADINGS.get(name, words[:1].upper() + words[1:])


def text(value: Any) -> str:
    """Return any cell or parameter as text."""
    if value is None:
        return NOTHING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return number(value) if math.isfinite(value) else NOTHING
    if isinstance(value, dict):
        return ", ".join(text(item) for item in value.values()) or "all"
    if isinstance(value, list):
        return " › ".join(map(text, value))
    return _UNPRINTABLE.sub(" ", str(value))


def width(label: str) -> float:
    """Return about how many average letters wide a label is."""
    return sum(
        1.8 if unicodedata.east_asian_width(c) in "WF" or c in "MW" else 1.25 if c.isupper() else 1.0 for c in label
    )


def shortened(label: str, most: float) -> str:
    """Cut the middle out of a long label, since labels often differ at their ends."""
    if len(label) <= most and width(label) <= most:
        return label
    kept = min(int(most), len(label))
    while kept > 2 and width(cut := f"{label[: kept - kept // 3]}…{label[len(label) - kept // 3 :]}") > most:
        kept -= 1
    return cut if kept > 2 else f"{label[:2]}…"


def _decimals(value: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0)


def _fixed(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−")

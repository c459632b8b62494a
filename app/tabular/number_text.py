"""Numbers as people write them: 1,234.50, 1.234,50 €, 12.5% and (300)."""

import re
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.options import DecimalMark

_CODES = "USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|RMB|HKD|SGD|INR|ZAR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|KRW"
_WORD = rf"(?:{_CODES}|[kK]r\.?|S?Fr\.|Rs\.?|zł|Kč|Ft)"
_SYMBOL = r"(?:[A-Z]{0,2}\p{Sc})"
_DECORATED = (
    rf"^(?P<before>[-+(]? ?(?:{_SYMBOL}|{_WORD} )? *[-+(]? ?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?(?:[eE][-+]?[0-9]+)?)"
    rf"(?P<after> ?\)? ?(?:{_SYMBOL}|{_WORD}|%)? ?[-)]?)$"
)
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?$"
_BODIES: dict[DecimalMark, str] = {
    "point": r"^(?:\d*|[1-9]\d{0,2}(?:[, ']\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d+)?" + _EXPONENT,
    "comma": r"^(?:\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d+)?" + _EXPONENT,
}
_GROUPED = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"
_NOT_FINITE = r"^(?i)[-+]?(?:nan|inf|infinity)$"
# Leading zeros, a run of digits that a float cannot hold, or a code such as 12E3.
_IDENTIFIER = r"^(?:0[0-9xX]|[0-9]{16,}$|[0-9]+E[0-9]+$)"


def matches(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(texts, pattern).fill_null(False)


def holds(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())


def any_matches(texts: pa.Array, pattern: str) -> bool:
    """In a long column, the first rows usually settle it."""
    return (len(texts) > 5000 and holds(matches(texts[:200], pattern))) or holds(matches(texts, pattern))


def try_cast(texts: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        if len(texts) > 200:
            texts[:50].cast(target)  # a cast that fails is slow in every row
        return texts.cast(target)
    except pa.ArrowInvalid:
        return None


def plain_numbers(texts: pa.Array) -> pa.Array | None:
    """Return numbers if all texts are written as a program writes them, and none is plainly an identifier."""
    if (whole := try_cast(texts, pa.int64())) is not None:
        zero_first = pc.starts_with(texts, "0")
        return None if holds(zero_first) and holds(pc.and_(zero_first, pc.not_equal(texts, "0"))) else whole
    numbers = try_cast(texts, pa.float64())
    if numbers is None:
        return None
    whole = texts.take(pc.indices_nonzero(pc.equal(pc.floor(numbers), numbers)))
    suspects = whole.filter(pc.invert(pc.ends_with(whole, ".0")))
    return None if has_identifiers(pa.concat_arrays([texts[:200].unique(), suspects.unique()])) else numbers


def has_identifiers(texts: pa.Array) -> bool:
    return holds(matches(texts, _IDENTIFIER))


def shows_decimal_point(texts: pa.Array) -> bool:
    """Whether a point among plain numbers cannot be a thousands separator."""
    if any(text and "." in text and not re.match(_GROUPED, text) for text in texts[:10].to_pylist()):
        return True

    def shown(part: pa.Array) -> bool:
        return holds(pc.invert(matches(part.filter(pc.match_substring(part, ".")), _GROUPED)))

    return shown(texts[:200]) or shown(texts)


@dataclass(frozen=True)
class Numerals:
    """Texts taken apart into digits and what surrounds them. Every array has one item for each text."""

    texts: pa.Array
    digits: pa.Array  # with their separators; null where the text is not a number
    surround: pa.Array  # signs, brackets, currency and percent
    fits: dict[DecimalMark, pa.Array]  # whether the text is a number under each decimal mark

    @classmethod
    def of(cls, texts: pa.Array) -> "Numerals":
        if pc.all(pc.match_substring_regex(texts, r"^-?[0-9.,]*[0-9]$")).as_py():
            digits, surround = pc.utf8_ltrim(texts, "-"), pc.if_else(pc.starts_with(texts, "-"), "-", "")
        else:
            before, digits, after = pc.extract_regex(_in_ascii(texts), _DECORATED).flatten()
            surround = pc.replace_substring(pc.binary_join_element_wise(before, after, ""), " ", "")
            one_sign = matches(surround, r"^[^-+()]*(?:[-+]|\([^-+()]*\))?[^-+()]*$")
            digits = pc.if_else(one_sign, digits, None)
        return cls(texts, digits, surround, {mark: matches(digits, body) for mark, body in _BODIES.items()})

    @property
    def readable(self) -> pa.Array:
        return pc.or_(pc.or_(*self.fits.values()), matches(self.texts, _NOT_FINITE))

    @property
    def hundreds(self) -> int:
        """Count the whole numbers just too small for a thousands separator."""
        return int(matches(self.digits, r"^[1-9]\d\d$").true_count)

    def leaps(self) -> bool:
        """Whether, were the points decimal, the numbers would leap from fractions such as 1.302 to a whole 950."""
        return bool(self.hundreds) and not holds(matches(self.digits, r"\d{3}\."))

    def only_with(self, mark: DecimalMark) -> pa.Array:
        return pc.and_not(self.fits[mark], self.fits["point" if mark == "comma" else "comma"])

    def open_to_doubt(self) -> pa.Array:
        """Return the texts, such as 1,234, whose value depends on the decimal mark."""
        either = pc.and_(*self.fits.values())
        return self.texts.filter(either).filter(matches(self.digits.filter(either), "[.,]"))

    def evident_mark(self) -> DecimalMark | None:
        """Return the decimal mark that these numbers show by themselves."""
        for mark in self.fits:
            if holds(self.only_with(mark)):
                return mark
        hundreds = self.hundreds
        for mark, separator in zip(self.fits, ",.", strict=True):
            grouped = self.digits.filter(matches(self.digits, f"[{separator}]"))
            # No one format of decimals writes both 407 and 1,230. Nor are just the large values of a column whole.
            if hundreds and holds(matches(grouped, "0$")):
                return mark
            if hundreds > 4 and len(grouped) > 4 and not holds(matches(grouped, r"^\d{3}")):
                return mark
        return "point" if holds(matches(self.texts, r"[$£¥] *\(?\d+,\d{3}")) else None

    def units(self) -> list[str]:
        """Return the currencies and percent signs that stand beside the numbers."""
        return [unit for unit in self._units.unique().to_pylist() if unit]

    @cached_property
    def _units(self) -> pa.Array:
        surround = self.surround.dictionary_encode()
        units = pc.replace_substring_regex(surround.dictionary, "[-+()]", "").take(surround.indices)
        return pc.if_else(self.digits.is_valid(), units, None)

    def conflict(self) -> tuple[str, str] | None:
        """Return two texts that cannot both be right: in two decimal marks, two currencies, or 12% beside 15."""
        pairs = [(self.only_with("point"), self.only_with("comma"))]
        units, named = self._units, self.units()
        if len(named) > 1:
            pairs.append((pc.equal(units, named[0]), pc.equal(units, named[1])))
        if "%" in named:
            pairs.append((pc.equal(units, "%"), pc.and_(pc.equal(units, ""), matches(self.digits, r"^([2-9]|\d\d)"))))
        for first, second in pairs:
            if holds(first) and holds(second):
                return self.texts.filter(first)[0].as_py(), self.texts.filter(second)[0].as_py()
        return None

    def plain(self, mark: DecimalMark) -> pa.Array:
        """Return each number as a program writes it, and any other text as it is."""
        digits = self.digits
        for separator in " '" + ("," if mark == "point" else "."):
            digits = pc.replace_substring(digits, separator, "")
        percent = matches(self.surround, "%")
        # Moving the exponent keeps 12.3% exactly 0.123, which a division would not.
        parts = pc.if_else(matches(self.surround, r"[-(]"), "-", ""), digits, pc.if_else(percent, "e-2", "")
        written = pc.replace_substring(pc.binary_join_element_wise(*parts, ""), ",", ".")
        has_two_exponents = holds(percent) and matches(written, "[eE].*e")
        return pc.if_else(pc.and_not(self.fits[mark], has_two_exponents), written, self.texts)


def written_numbers(texts: pa.Array) -> pa.Array:
    """Respell the texts that are numbers beyond doubt as a program writes them, and leave the others."""
    numerals = Numerals.of(texts)
    mark = numerals.evident_mark()
    if numerals.conflict():
        return texts
    if mark and holds(numerals.only_with(mark)):
        return numerals.plain(mark)
    doubtful = pc.and_(pc.is_in(texts, numerals.open_to_doubt()), pc.match_substring(texts, ","))
    return pc.if_else(doubtful, texts, numerals.plain("point"))


def _in_ascii(texts: pa.Array) -> pa.Array:
    """Respell the spaces, signs and digits that word processors and other scripts use."""
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pc.utf8_normalize(pc.replace_substring_regex(texts, r"[\p{No}]", "?"), "NFKC")
        texts = pc.replace_substring(pc.replace_substring_regex(texts, "[−–]", "-"), "’", "'")
    return pc.replace_substring_regex(texts, rf"^({_SYMBOL}) *-$|^- *({_SYMBOL})$", r"\10\2")  # the accountant's 0

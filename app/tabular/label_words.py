"""The words around a period or date: "Paid 2019", "As at 31/12/2019", "2019 & Prior", "2023 YTD"."""

import re
import unicodedata
from dataclasses import dataclass

from app.tabular.date_text import TIME_OF_DAY
from app.tabular.months import MONTHS, full_year

QUARTER, HALF = "q|qtr|quarter|quartal|t|trim|trimestre|kv|k", "h|hy|hj|half|halbjahr|s|sem|semester|semestre"
MONTH, WEEK = "m|mth|month|monat|mois|p|period", "w|wk|week|kw|cw"
_PARTS = frozenset(f"{QUARTER}|{HALF}|{MONTH}|{WEEK}".split("|"))
_ALSO_WORDS = frozenset(("out", "set", "gen", "ago", "mag", "sett"))  # months in Italian or Portuguese
# Which kind of year a label counts in. Beside these, two digits are a year.
_BASES = frozenset(("ay", "uy", "uwy", "fy", "fye", "cy", "py", "ry", "ye", "yoa"))
_YEAR_WORDS = _BASES | {"y", "yr", "year"}
_FISCAL = frozenset(("fy", "fye", "fiscal", "financial", "gj"))
_UP_TO = re.compile(
    r"<=|≤|\b(?:up to|until|through|thru|bis|jusqu\w*|hasta)\b|"
    r"# ?(?:&|\+|/|and|or|et|und|y|e|u\.)? ?(?:all )?"
    r"(?:prior|prev|earlier|before|older|ant|avant|früher|älter|vor|prec)"
)
_BEFORE = re.compile(r"(?:<|\b(?:pre|before|prior(?: to)?|avant|vor|antes de))[ _.-]*(?:[a-z]{2} ?)?#")
_PRIOR = re.compile(r"(?:all )?(?:prior|earlier|previous|older)(?: years?)?\W*|vorjahre|antérieure?s")
_PARTIAL = re.compile(r"\b(?:ytd|qtd|to date|part|partial|interim)\b")
_MONTHS_SO_FAR = re.compile(r"[(\[](\d\d?) ?(?:m|mo|mos|mths?|months?)[)\]]")
_YEAR_SO_FAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)|(?<=\dm|hy)\d\d(?!\d)")
_SO_FAR = [  # the months in each unit, and how many units have passed
    (3, re.compile(r"(?<![a-z])[qt] ?([1-4])(?!\d)")),
    (6, re.compile(r"(?<![a-z])(?:h|hy|s) ?([12])(?!\d)")),
    (1, re.compile(r"(?<!\d)(\d\d?) ?(?:m|mos?|mths?|months?|monate|mois)(?![a-z])")),
    (1, re.compile(r"(?<!\d)(?:0?1 ?[-–] ?|3[01][./])(\d\d?)(?!\d)")),
    (1, re.compile(r"(?<!\d)(\d\d?)/3[01](?!\d)")),
]
_PART_IN_BRACKETS = re.compile(r"\(([qht] ?[1-4])\)")
_HALF_YEAR = re.compile(r"(?<![a-z])(?:hy|half[ -]?year|mid|halbjahr)(?![a-z]| ?[12](?!\d))")
_ASIDE = re.compile(r"[(\[][^()\[\]]*[)\]]")
_WITHIN = re.compile(
    rf"(?<![a-z])(?:{'|'.join(_YEAR_WORDS)}|of|de) ?(?=['\d])|(?<=\d)(?:st|nd|rd|th|er|ème|e|º|°)(?= )"
)
_DIGITS = re.compile(r"([^0-9]*)([0-9](?:.*[0-9])?)([^0-9]*)", re.S)
_WORD = re.compile(r"[^\W\d_]+")
_LONGEST = 200


@dataclass(frozen=True)
class Wording:
    """A label taken apart."""

    core: str  # the digits in lower case, with any month or mark such as "q" that belongs to them
    words: tuple[str, ...] = ()  # the others, but for those that only say "year"
    is_year: bool = False  # by a word such as "AY", or an apostrophe
    is_fiscal: bool = False
    is_partial: bool = False
    months_so_far: int | None = None  # 9 in "2023 (9 months)"
    prior: int | None = None  # the label covers all time up to this period (0), or up to the one before it (1)


def wordings(label: str) -> list[Wording]:
    """Return the ways to take a label apart, since the last letter of "Paid $m 2019" may or may not mark a month."""
    if label.isdecimal() or len(label) > _LONGEST:
        return [Wording(label)]
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[¹²³⁰-⁹]", "*", label))
    text = " ".join(unicodedata.normalize("NFKC", text).lower().replace("’", "'").split())
    text = _PART_IN_BRACKETS.sub(r"\1", text) if "(" in text else re.sub(r" \d\)$", "*", text)  # or a footnote's mark
    if _PRIOR.fullmatch(text):
        return [Wording("", prior=1)]
    so_far = _MONTHS_SO_FAR.search(text)
    plain = _ASIDE.sub("", text).strip()
    asides = _ASIDE.findall(text) if re.search(r"[0-9]{2}", plain) else []
    plain = plain if asides else text
    if not (
        match := _DIGITS.fullmatch(re.sub(TIME_OF_DAY, "", plain) if re.search(r"\d{4}|\d-[a-z]|\d/", plain) else plain)
    ):
        return [Wording(text)]
    before, digits, after = match.groups()
    if before in ("-", "+", "$", "€", "£") or after == "%":
        return [Wording(text)]
    around = " ".join((f"{before}#{after}", *asides)).replace("_", " ")
    everywhere = {*_WORD.findall(around), *_WORD.findall(digits)}
    prior = 0 if _UP_TO.search(around.replace("(", "").replace("..", " ")) else 1 if _BEFORE.search(around) else None
    leading, trailing = _WORD.findall(before), _WORD.findall(after)
    others = _WORD.findall(" ".join(asides))

    def taking(lead: list[str], trail: list[str]) -> Wording:
        """`lead` and `trail` are the words, if any, that go with the digits."""
        words = [*_without(leading, lead), *_without(trailing, trail), *others]
        return Wording(
            " ".join((*lead, _WITHIN.sub("", digits), *trail)),
            tuple(word for word in words if word not in _YEAR_WORDS),
            is_year=bool(everywhere & _BASES) or before.endswith("'"),
            is_fiscal=bool(everywhere & _FISCAL),
            is_partial=bool(_PARTIAL.search(around)) or (so_far is not None and int(so_far[1]) < 12),
            months_so_far=int(so_far[1]) if so_far and 0 < int(so_far[1]) < 12 else None,
            prior=prior,
        )

    is_marked = bool(leading and leading[-1] in _PARTS and re.fullmatch(r"\d\d?\D+\d{4}", digits))  # "Week 1 2021"
    found = [] if is_marked else [taking([], [])]
    for lead, trail in ((_belonging(leading[::-1]), []), ([], _belonging(trailing))):
        if lead or trail:
            found.append(taking(lead, trail))
    return [each for each in found if not any(word in MONTHS and word not in _ALSO_WORDS for word in each.words)]


def year_so_far(label: str) -> tuple[int, int] | None:
    """Return the year and its months so far in "9M 2023", "2023 (Q3)", "Q1-Q3 2023" or "2023 per 30.09."."""
    text = label.lower()
    if len(label) > _LONGEST or len(years := set(_YEAR_SO_FAR.findall(text))) != 1:
        return None
    rest = _HALF_YEAR.sub("h1 ", _YEAR_SO_FAR.sub(" ", text))
    named = [MONTHS[word] for word in _WORD.findall(rest) if word in MONTHS and word not in _ALSO_WORDS]
    counted = (size * int(found[-1]) for size, pattern in _SO_FAR if (found := pattern.findall(rest)))
    months = named[-1] if named else next(counted, 0)
    return (full_year(years.pop()), months) if 0 < months <= 12 else None


def _belonging(words: list[str]) -> list[str]:
    """Return the month among the words on one side of the digits, or else a mark next to them."""
    return [word for word in words if word in MONTHS][:1] or [word for word in words[:1] if word in _PARTS]


def _without(words: list[str], taken: list[str]) -> list[str]:
    return [word for word in words if word not in taken]

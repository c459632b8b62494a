"""What people call a row or block that adds up others."""

import re
from collections import Counter
from enum import IntEnum

import pyarrow as pa
import pyarrow.compute as pc

_MOST_PERIODS = 500
_DIGITS = re.compile(r"\d+")

_WORDS = (
    "totals?|totale|totali|totales|totaal|totalt|totaux|sum|summe|summa|suma|somme|gesamt|gesamtsumme|gesamtergebnis|"
    "zwischensumme|insgesamt|razem|ogółem|celkem|yhteensä|i alt|toplam|итого|всего|合计|合計|总计|總計|小计|小計|합계"
)
_WHOLE = (
    "all|alle|tous|toutes|todos|todas|tutti|overall|portfolio|countrywide|nationwide|combined|aggregate|aggregated|"
    "consolidated|ensemble|whole|entire|both|together"
)
STATISTICS = (
    "averages?|avg|mean|median|count|min|max|minimum|maximum|st(?:andar)?d?[. ]*dev(?:iation)?|std|sd|weighted|"
    "variance|moyenne|médiane|mittel(?:wert)?|durchschnitt|standardabweichung|promedio|gemiddelde?"
)
# Beyond doubt by its label: "Grand Total", but not "Total Logistics".
TOTAL = re.compile(rf"\W*(?:grand |sub-? ?|sous-|overall )?(?:{_WORDS})(?: général| general| result)?\W*", re.I)
# Written for both Python and Arrow.
PERHAPS_TOTAL = rf"(?i)(?:^|[ (\[_/*<-])(?:sub|grand)?(?:{_WORDS}|{_WHOLE}|result|ergebnis)(?:$|[ :)\]_*>-])"
_AVERAGE = r"(?:^|[ (_-])(?:average|avg|mean|durchschnitt|mittelwert|moyenne|promedio|média|ø|平均)(?:$|[ .:)_-])"
_WHOLE_MEASURE = re.compile(r"(?i)(?<![a-z])(?:incurred|reported|ultimate|gross|brutto|brut|charge|aufwand)(?![a-z])")
_PART_MEASURE = re.compile(r"(?i)(?<![a-z])(?:paid|payments?|case|ibnr|ceded|net|netto|zahlung\w*|paiements?)(?![a-z])")


def names_a_total(label: str) -> bool:
    """Whether a label could be that of a total. "Total Logistics" and "All Risks" could, so check the arithmetic."""
    return re.search(PERHAPS_TOTAL, label) is not None


def are_measures(sums: list[str], others: list[str]) -> bool:
    """Whether labels name a long table's amounts. Incurred adds up paid and case, but is what a fit asks for."""
    return all(map(_WHOLE_MEASURE.search, sums)) and any(map(_PART_MEASURE.search, set(others) - set(sums)))


class Mark(IntEnum):
    """How a cell marks its row as a total."""

    NONE = 0
    EMPTY = 1  # as SQL's ROLLUP leaves it
    PLAIN = 2  # "Total", "Grand Total"
    OF_A_GROUP = 3  # "North Total", where other rows are called "North"
    PERHAPS = 4  # "All lines", "Total Logistics"
    UNUSUAL = 5  # "3 years" among 2021, 2022 and 2023
    AVERAGE = 6  # "Acme Average", which adds nothing up


def suspect_labels(distinct: pa.Array) -> dict[str, Mark]:
    """Return the labels of a column that could be those of totals."""
    distinct, found = distinct.drop_null(), {}
    # An identifier such as P0012 holds no word of its own, and most labels are ruled out so.
    worded = distinct.filter(pc.or_(pc.ascii_is_alpha(distinct), pc.invert(pc.ascii_is_alnum(distinct))))
    if len(distinct) <= _MOST_PERIODS:
        labels = distinct.to_pylist()
        forms = [_DIGITS.sub("0", label) for label in labels]
        for usual, count in Counter(forms).most_common(1):
            if "0" in usual and 2 * count > len(labels) > 2:
                found = {label: Mark.UNUSUAL for label, form in zip(labels, forms, strict=True) if form != usual}
    if len(worded) > _MOST_PERIODS:
        worded = worded.filter(pc.match_substring_regex(worded, f"{PERHAPS_TOTAL}|{_AVERAGE}"))
    candidates = worded.to_pylist()
    found |= {label: Mark.AVERAGE for label in candidates if re.search(_AVERAGE, label, re.I)}
    named = list(filter(names_a_total, candidates))
    groups = pa.array([re.sub(PERHAPS_TOTAL, " ", label).strip(" -:") for label in named], pa.string())
    for label, is_a_group in zip(named, pc.is_in(groups, distinct).to_pylist() if named else (), strict=True):
        of_a_group = is_a_group and re.search(_WORDS, label, re.I)
        if found.get(label) != Mark.AVERAGE or re.search(_WORDS, label, re.I):  # "Total / average" is a total
            found[label] = Mark.PLAIN if TOTAL.fullmatch(label) else Mark.OF_A_GROUP if of_a_group else Mark.PERHAPS
    return found

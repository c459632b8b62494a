"""What people call a row or block that adds up others."""

import re

_WORDS = (
    "totals?|totale|totali|totales|totaal|totalt|totaux|sum|summe|summa|suma|somme|gesamt|gesamtsumme|gesamtergebnis|"
    "zwischensumme|insgesamt|razem|ogółem|celkem|yhteensä|i alt|toplam|итого|всего|合计|合計|总计|總計|小计|小計|합계"
)
_WHOLE = (
    "all|alle|tous|toutes|todos|todas|tutti|overall|portfolio|countrywide|nationwide|combined|aggregate|aggregated|"
    "consolidated|ensemble|whole|entire|both|together"
)
# Beyond doubt by its label: "Grand Total", but not "Total Logistics".
TOTAL = re.compile(rf"\W*(?:grand |sub-? ?|sous-|overall )?(?:{_WORDS})(?: général| general| result)?\W*", re.I)
# Written for both Python and Arrow.
PERHAPS_TOTAL = rf"(?i)(?:^|[ (\[_/*<-])(?:sub|grand)?(?:{_WORDS}|{_WHOLE}|result|ergebnis)(?:$|[ :)\]_*>-])"


def names_a_total(label: str) -> bool:
    """Whether a label could be that of a total. "Total Logistics" and "All Risks" could, so check the arithmetic."""
    return re.search(PERHAPS_TOTAL, label) is not None

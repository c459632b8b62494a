"""The names of months, and years of two digits."""

import unicodedata

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_IN_OTHER_LANGUAGES = (
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_IRREGULAR = {"jänner": 1, "jän": 1, "mrz": 3, "mrt": 3, "maerz": 3, "maer": 3, "maj": 5, "augusti": 8}
USUAL_YEAR = 2018  # two digits stand for the year nearest to this: 1969 to 2068


def _without_accents(name: str) -> str:
    return unicodedata.normalize("NFD", name).encode("ascii", "ignore").decode()


_IN_FULL = [(name, month) for names in map(str.split, _IN_OTHER_LANGUAGES) for month, name in enumerate(names, 1)]
MONTHS: dict[str, int] = _IRREGULAR | {
    spelled[:length]: month
    for name, month in (*_IN_FULL, *zip(MONTH_NAMES, range(1, 13), strict=True))
    for spelled in (name, _without_accents(name))
    for length in (3, 4, 5, len(name))
    if spelled[:length] != "jui"  # juin or juillet
}


def full_year(digits: str, near: int = USUAL_YEAR) -> int:
    return int(digits) if len(digits) > 2 else near - 49 + (int(digits) - near + 49) % 100

"""The usual spellings of a date. The time of day is ignored."""

import re
from datetime import date

_MONTHS = "january february march april may june july august september october november december"
_TIME = r"(?:[ T:]\d{1,2}:\d\d.*)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_CERTAIN = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*" + _YEAR,
    r"(?P<m>[a-z]{3,9})[-. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-, ]+" + _YEAR,
)
_DOTTED = {
    "dmy": r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?" + _YEAR,
    "mdy": r"(?P<m>\d\d?)\. ?(?P<d>\d\d?)\. ?" + _YEAR,
}
_BY_ORDER = {
    "dmy": r"(?P<d>\d\d?)[-/](?P<m>\d\d?)[-/]" + _YEAR,
    "mdy": r"(?P<m>\d\d?)[-/](?P<d>\d\d?)[-/]" + _YEAR,
}


def parse_date(text: str, order: str, stated: bool = False) -> date | None:
    """The date, or None. `order` (dmy or mdy) decides 01/02/2026, and 01.02.2026 if the user `stated` it."""
    for pattern in (*_CERTAIN, _DOTTED[order if stated else "dmy"], _BY_ORDER[order]):
        if found := re.fullmatch(pattern + _TIME, text, re.IGNORECASE):
            named = [n for n, month in enumerate(_MONTHS.split(), 1) if month.startswith(found["m"].lower())]
            year = int(found["y"])
            if len(found["y"]) == 2:
                year += 2000 if year < 69 else 1900
            try:
                return date(year, named[0] if named else int(found["m"]), int(found["d"]))
            except ValueError:
                return None
    return None

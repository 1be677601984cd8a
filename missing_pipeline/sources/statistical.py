"""SAS, Stata and SPSS files, through pyreadstat. pandas' own transport reader returns 5.4e-79 for zero."""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyreadstat

from missing_pipeline import notices
from missing_pipeline.errors import InputError
from missing_pipeline.sources.table import Table
from missing_pipeline.study.sources import Reading

_READERS: dict[str, Callable[..., Any]] = {
    "xpt": pyreadstat.read_xport,
    "sas7bdat": pyreadstat.read_sas7bdat,
    "dta": pyreadstat.read_dta,
    "sav": pyreadstat.read_sav,
}
_RECORD = 80


def read_statistical(name: str, content: bytes, kind: str, reading: Reading) -> Table:
    """Special and user-declared missing values arrive as missing, and value labels are kept."""
    if kind == "xpt":
        # A transport file records no row count, so these are the only signs that rows would be lost or misread.
        if len(content) % _RECORD:
            raise InputError(f"{name} is cut short: a transport file is whole 80-byte records. Copy it again.")
        if content.count(b"HEADER RECORD*******MEMB") > 1:
            raise InputError(f"{name} holds several datasets. Export each to a transport file of its own.")
    if content.startswith(b"<stata_dta>") and not content.rstrip().endswith(b"</stata_dta>"):
        raise InputError(f"{name} is cut short. Copy it again.")
    try:
        frame, about = _READERS[kind](io.BytesIO(content), encoding=reading.encoding)
    except UnicodeDecodeError:
        if reading.encoding:
            raise InputError(f"{name} is not in the encoding {reading.encoding}. Correct read.encoding.") from None
        frame, about = _READERS[kind](io.BytesIO(content), encoding="WINDOWS-1252")
        notices.warn(f"{name} was read as Windows-1252. If labels look wrong, set read.encoding.")
    single = [column for column, stored in about.readstat_variable_types.items() if stored == "float"]
    frame = frame.astype({column: "float32" for column in single if frame[column].dtype.kind == "f"})
    return replace(Table.from_frame(frame, name, reading), value_labels=about.variable_value_labels)

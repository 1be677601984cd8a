"""Data cuts: their labels, and the files that hold them."""

import glob
import re
from pathlib import Path
from typing import Any

from missing_pipeline.errors import InputError
from missing_pipeline.sources.labels import natural_key
from missing_pipeline.study.study import Study

# The one cut of a source that has no {cut}.
CURRENT = "current"

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", ".swp", "~")


def check_label(label: str) -> str:
    """A label is one file name's worth of text. Dagster also reserves `...` for ranges of partitions."""
    if not label.strip(". ") or len(label) > 200 or "..." in label or re.search(r"[/\\\x00-\x1f]", label):
        raise InputError(
            f"{label[:200]!r} cannot label a cut. Use up to 200 characters, "
            "without slashes, '...' or control characters."
        )
    return label


def cut_order(label: str) -> tuple[Any, ...]:
    """Natural order, except that a final cut comes after an interim one."""
    return "final" in label.casefold(), natural_key(label)


def has_cuts(study: Study) -> bool:
    return isinstance(study.source, str) and "{cut}" in study.source


def path_of(study: Study, source: str, cut: str) -> Path:
    """The file of a source for one cut."""
    return study.folder / Path(source.replace("{cut}", check_label(cut))).expanduser()


def find_cuts(study: Study) -> dict[str, Path]:
    """The cuts whose files exist now, in natural order. Hidden and temporary files are not cuts."""
    if not isinstance(study.source, str):
        return {}
    if not has_cuts(study):
        path = path_of(study, study.source, CURRENT)
        return {CURRENT: path} if path.is_file() else {}
    first, *rest = str(Path(study.source).expanduser()).split("{cut}")
    pattern = re.escape(first) + r"(?P<cut>[^/\\]+)" + "(?P=cut)".join(map(re.escape, rest))
    others = [s for s in (study.subject_table, study.events and study.events.source) if isinstance(s, str)]
    labels = [
        found["cut"]
        for name in glob.glob("*".join(map(glob.escape, [first, *rest])), root_dir=study.folder)  # noqa: PTH207
        if (found := re.fullmatch(pattern, name))
        and not Path(name).name.startswith("~$")
        and not name.endswith(_UNFINISHED)
    ]
    paths = {label: study.folder / label.join([first, *rest]) for label in sorted(labels, key=cut_order)}
    # The subject and events tables may lie in the same folder and match the same pattern.
    companions = {study.folder / source.replace("{cut}", label) for source in others for label in labels}
    return {label: path for label, path in paths.items() if path.is_file() and path not in companions}

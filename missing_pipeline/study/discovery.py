"""Finding study files."""

from pathlib import Path

from missing_pipeline.errors import InputError

_NOT_STUDIES = ("defs", "workspace", "dagster")


def _in_folder(folder: Path) -> list[Path]:
    files = sorted(p for p in folder.iterdir() if p.suffix in (".yaml", ".yml") and not p.name.startswith("."))
    return [path for path in files if path.stem == "study"] or [p for p in files if p.stem not in _NOT_STUDIES]


def study_files(place: Path) -> list[Path]:
    """A file itself; or a folder's `study.yaml`; or else its YAML files and those of each folder in it.

    A project's folder stands for its `assets/`.
    """
    if place.is_file():
        return [place]
    if not place.is_dir():
        raise InputError(f"{place} does not exist. Name a study file, or a folder with one folder a study.")
    own = _in_folder(place)
    if any(path.stem == "study" for path in own):
        return own
    if (place / "assets").is_dir():
        return study_files(place / "assets")
    folders = sorted(p for p in place.iterdir() if p.is_dir() and not p.name.startswith(".") and p.name != "resources")
    return own + [path for folder in folders for path in _in_folder(folder)]

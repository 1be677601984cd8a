"""From a command's arguments to a study, its resources and its stored versions."""

from contextlib import suppress
from pathlib import Path

from missing_pipeline.cli import console
from missing_pipeline.errors import InputError
from missing_pipeline.study.discovery import study_files
from missing_pipeline.study.resources import Resources
from missing_pipeline.study.study import Study
from missing_pipeline.warehouse.database import Warehouse
from missing_pipeline.warehouse.reading import Stored
from missing_pipeline.warehouse.versions import complete_version


def load_study(place: Path) -> Study:
    files = study_files(place)
    if len(files) != 1:
        listed = f": {', '.join(map(str, files))}" if files else ""
        raise InputError(f"{place} holds {len(files)} study files{listed}. Name one.")
    return Study.from_file(files[0])


def load_resources(home: Path | None, file: Path | None = None) -> Resources:
    resources = Resources.from_file(file) if file else Resources.of_project(Path())
    resources = resources.at(home) if home else resources
    if resources.home.exists() and not resources.home.is_dir():
        raise InputError(f"{resources.home} is not a folder. Choose another --home.")
    return resources


def warn_of_unused_resources(study: Path, used: Resources) -> None:
    """Resources come from the working folder. Say so if the study's own project has settings that would matter."""
    if used.file:
        return
    place = study.resolve()
    for project in [place, *place.parents][:4]:
        if (file := project / "resources" / "local.yaml").is_file():
            with suppress(InputError):
                if Resources.from_file(file).model_dump() == Resources().at(project / "output").model_dump():
                    return
            console.say(f"Warning: {file} is not used. Run from {project}, or name it with --resources.")
            return


def warehouse_of(resources: Resources) -> Warehouse:
    return Warehouse(resources.home, resources.lock_timeout)


def study_name(study: str) -> str:
    """Results outlive their study file, so a name will do."""
    place = Path(study)
    try:
        is_file = place.suffix in (".yaml", ".yml") or place.is_file() or (place.is_dir() and study_files(place))
    except OSError:
        return study
    return load_study(place).name if is_file else study


def open_stored(study: str, resources: Resources, cut: str | None, number: int | None) -> Stored:
    warehouse = warehouse_of(resources)
    return Stored(warehouse, complete_version(warehouse, study_name(study), cut, number))

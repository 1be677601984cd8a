"""Writes a new project: a commented study file, `resources/` and `workspace.yaml`."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from missing_pipeline import notices
from missing_pipeline.errors import InputError, Problem
from missing_pipeline.examples import project_file
from missing_pipeline.naming import slug
from missing_pipeline.project.guessing import Guess, covariate_candidates, guess_study, yaml_text
from missing_pipeline.sources.cuts import CURRENT
from missing_pipeline.sources.files import read_file
from missing_pipeline.sources.snapshot import read_path, take_snapshot
from missing_pipeline.stages.ingest.stage import ingest
from missing_pipeline.stages.ingest.variables import CODE_LIKE_NAME
from missing_pipeline.study.json_schema import study_schema
from missing_pipeline.study.sources import Reading
from missing_pipeline.study.study import Study

_COPIED = ("workspace.yaml", "dagster.yaml", "resources/local.yaml", "resources/cluster.yaml")

_IMPUTATION = """
imputation:
  order: aic          # earlier visits that each visit depends on: aic, bic, unstructured or a number
  covariance: common  # or by_arm
  m: 100              # or auto
  seed: 1
"""
_ANALYSES = """
analyses:
  - {name: primary, model: ancova}
  - {name: complete_case, model: ancova, missing: complete_case}
  # - {name: mmrm, model: mmrm}
  # - {name: jump_to_reference, model: ancova, assume: jump_to_reference}
"""
_FORMULAS = """
# analyses:
#   - {name: primary, model: linear, formula: y ~ x1 + x2}
"""


@dataclass(frozen=True)
class Project:
    """`faults` is what keeps the guessed study from running, if anything does."""

    folder: Path
    study_file: Path
    guesses: dict[str, Guess]
    cautions: list[Problem]
    faults: InputError | None


def create_project(datafile: Path, folder: Path | None) -> Project:
    """The data stay where they are. A file named ADSL beside them becomes the subject table."""
    name = slug(datafile.stem, "-").lower()
    folder = folder or Path(name)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not empty. Name a new folder after the data file.")
    study_file = folder / "assets" / name / "study.yaml"

    def relative(path: Path) -> str:
        return Path(os.path.relpath(path.resolve(), study_file.resolve().parent)).as_posix()

    doubts: list[str] = []
    with notices.collect():
        table = read_file(read_path(datafile), Reading())
        siblings = (
            path for path in sorted(datafile.parent.iterdir()) if path.name.lower() == f"adsl{datafile.suffix.lower()}"
        )
        adsl = next((path for path in siblings if "USUBJID" in table and path.name != datafile.name), None)
        subject_table = read_file(read_path(adsl), Reading()) if adsl else None
        guesses = guess_study(table, subject_table, doubts)
    if adsl:
        guesses = {"subject_table": Guess(relative(adsl), "ADSL lies beside the data")} | guesses
    lines = ["# yaml-language-server: $schema=../../study.schema.json", f"name: {name}"]
    lines.append(
        f"source: {yaml_text(relative(datafile))}  # relative to this file; {{cut}} makes each match a data cut"
    )
    lines += [f"{key}: {guess.text}  # guessed: {' '.join(guess.reason.split())}" for key, guess in guesses.items()]
    longitudinal = "covariates" not in guesses
    if longitudinal:
        candidates = covariate_candidates(subject_table or table)
        lines.append(f"# covariates: {yaml_text(candidates)}  # adjusted for, as the analysis plan says")
        if codes := [name for name in candidates if CODE_LIKE_NAME.search(name)]:
            lines.append(f"categorical: {yaml_text(codes)}  # labels, even if they are written as numbers")
    lines.append("# auxiliary: []  # in the imputation model only")
    lines.append("# missing_codes: [-99]")
    files = {name: project_file(name).read_text() for name in _COPIED} | {
        ".gitignore": "output/\n",
        "study.schema.json": json.dumps(study_schema(), indent=1) + "\n",
        f"assets/{name}/study.yaml": "\n".join(lines) + "\n" + _IMPUTATION + (_ANALYSES if longitudinal else _FORMULAS),
    }
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")
    faults = None
    with notices.collect() as cautions:
        try:
            study = Study.from_file(study_file)
            ingest(take_snapshot(study, CURRENT), study)
        except InputError as error:
            faults = error
    return Project(folder, study_file, guesses, [*map(Problem, doubts), *cautions], faults)

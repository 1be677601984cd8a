"""The command that starts a project."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from missing_pipeline.cli import console


def init(
    datafile: Annotated[Path, typer.Argument(help="CSV, xlsx, Parquet, SAS, Stata or SPSS.")],
    folder: Annotated[Path | None, typer.Argument(help="The new project.", show_default="named after the file")] = None,
) -> None:
    """Guess a data file's columns, and write a project with a commented study file."""
    from missing_pipeline.project.scaffold import create_project

    project = create_project(datafile, folder)
    console.say("Guessed:")
    for key, guess in project.guesses.items():
        console.say(f"  {key}: {guess.text}  ({guess.reason})")
    console.caution(project.cautions)
    if project.faults:
        console.say(f"The study does not run as guessed. {project.faults}")
    console.say(f"Check {project.study_file}, and then: missing-pipeline run {shlex.quote(str(project.folder))}")

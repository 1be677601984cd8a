"""Running a study from the terminal."""

from pathlib import Path

from missing_pipeline.cli import console
from missing_pipeline.cli.session import warehouse_of
from missing_pipeline.errors import InputError
from missing_pipeline.report.location import has_report
from missing_pipeline.sources.cuts import CURRENT, check_label, find_cuts, has_cuts
from missing_pipeline.sources.snapshot import read_path, snapshot_hash
from missing_pipeline.stages.catalogue import STAGES
from missing_pipeline.stages.pipeline import ingest_output
from missing_pipeline.study.resources import Resources
from missing_pipeline.study.study import Study
from missing_pipeline.warehouse.cuts import snapshot_for
from missing_pipeline.warehouse.fingerprints import run_fingerprint
from missing_pipeline.warehouse.publishing import is_published
from missing_pipeline.warehouse.reading import Stored
from missing_pipeline.warehouse.versions import matching, versions
from missing_pipeline.warehouse.writing import Draft


def cuts_to_run(study: Study, data: Path | None, cut: str | None) -> list[str]:
    """Without a label: the file given, or every cut that the source matches."""
    if cut is not None:
        return [check_label(cut)]
    if not has_cuts(study):
        return [CURRENT]
    found = find_cuts(study)
    if data:
        return [
            check_label(next((label for label, path in found.items() if path.resolve() == data.resolve()), data.stem))
        ]
    if not found:
        raise InputError(f"No file matches {study.folder / str(study.source)}. Check `source`.")
    return [check_label(label) for label in found]


def run_cut(study: Study, resources: Resources, cut: str, data: Path | None) -> Stored:
    """The data are validated before Dagster starts, so bad input touches nothing."""
    warehouse = warehouse_of(resources)
    with console.progress():
        snapshot = snapshot_for(warehouse, study, cut, read_path(data) if data else None, frozen=bool(study.schedule))
        before = versions(warehouse, study.name, cut)
        version = matching(before, run_fingerprint(study, snapshot_hash(snapshot)))
        unchanged = version is not None and version.complete
        to_publish = study.publish is not None and not (
            version and unchanged and is_published(warehouse, version, study.publish, study.folder)
        )
        if not (version and unchanged and has_report(warehouse.home, version)) or to_publish:
            from missing_pipeline.orchestration.deployment import Terminal
            from missing_pipeline.orchestration.launch import materialise

            terminal = Terminal(Draft(study, cut, snapshot, ingest_output(snapshot, study, cut)))
            del snapshot
            version = materialise(terminal, resources)
    stored = Stored(warehouse, version)
    console.caution(warning for stage in stored.warnings().values() for warning in stage)
    reused = [stage for stage in STAGES if version.computed_in[stage] != version.number]
    if unchanged:
        outcome = f"nothing has changed since version {version.number}, so nothing was computed"
    else:
        outcome = f"stored as version {version.number}" + (f"; reused {', '.join(reused)}" if reused else "")
    console.say(f"{study.name}, cut {cut}: {outcome}{'; published' * to_publish}.")
    return stored

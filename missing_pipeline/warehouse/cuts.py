"""Which data a run of a cut reads: the source as it is now, or what was stored of it."""

import re
from datetime import datetime

from missing_pipeline.sources.cuts import CURRENT, has_cuts, path_of
from missing_pipeline.sources.files import SourceFile
from missing_pipeline.sources.snapshot import Snapshot, fetch, sources_of, take_snapshot
from missing_pipeline.study.cycles import Schedule
from missing_pipeline.study.study import Study
from missing_pipeline.warehouse.database import Warehouse
from missing_pipeline.warehouse.snapshots import load_snapshot
from missing_pipeline.warehouse.versions import Version, newest_by_cut, versions


def dated_label(schedule: Schedule, moment: datetime) -> str:
    """The date, with the time too if the schedule can fire twice a day."""
    daily = re.match(r"\d+\s+\d+\s|@(?!hourly)", schedule.cron)
    return moment.strftime("%Y-%m-%d" if daily else "%Y-%m-%dT%H%M")


def stored_snapshot(warehouse: Warehouse, study: Study, version: Version) -> Snapshot:
    """A version's snapshot. A table that the study has gained since is read as it is now."""
    kept = load_snapshot(warehouse, version)
    return {role: kept[role] if role in kept else fetch(study, role, version.cut) for role in sources_of(study)}


def snapshot_for(
    warehouse: Warehouse, study: Study, cut: str, data: SourceFile | None, frozen: bool = True
) -> Snapshot:
    """A labelled cut of a source that has no {cut} is that source at one moment, so a backfill must not read
    today's data for it. If `frozen`, its stored snapshot is used, as it always is for a cut whose file has gone."""
    gone = has_cuts(study) and not path_of(study, str(study.source), cut).exists()
    if data is None and (gone or (frozen and cut != CURRENT and not has_cuts(study))):
        found = versions(warehouse, study.name, cut)
        if version := newest_by_cut(found).get(cut):
            return stored_snapshot(warehouse, study, version)
    return take_snapshot(study, cut, data)

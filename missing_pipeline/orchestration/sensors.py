"""Sensors: a run for each new or changed cut."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import dagster as dg
import psutil

from missing_pipeline.errors import InputError, WarehouseError
from missing_pipeline.orchestration.deployment import Deployment
from missing_pipeline.sources.cuts import CURRENT, check_label, find_cuts, path_of
from missing_pipeline.sources.snapshot import data_hash, file_hash, read_path, sources_of
from missing_pipeline.study.sources import AssetSource
from missing_pipeline.warehouse.versions import newest_by_cut, versions


def _open_for_writing(paths: list[Path]) -> bool:
    """Catches a local writer that has stalled. Only Linux tells the mode, and only of processes that we may see."""
    wanted = {str(path.resolve()) for path in paths}
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(file.path in wanted and getattr(file, "mode", "r") != "r" for file in process.open_files()):
                return True
    return False


def _new_data(deployment: Deployment, cut: str, seen: dict[str, Any]) -> str | None:
    """The hash of a cut's files if they have settled and differ from what was last requested. Updates `seen`."""
    study = deployment.study
    paths = {role: path_of(study, source, cut) for role, source in sources_of(study).items() if isinstance(source, str)}
    stats = [path.stat() for path in paths.values()]
    signature = [[stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns] for stat in stats]
    if signature != seen.get("signature"):
        seen |= {"signature": signature, "since": time.time(), "taken": False}
    # A file server's clock may run ahead, so time for which we have seen it unchanged counts too.
    still_for = time.time() - min(max(stat.st_mtime for stat in stats), seen["since"])
    if seen["taken"] or still_for < deployment.resources.settle_seconds or not all(stat.st_size for stat in stats):
        return None
    if _open_for_writing(list(paths.values())):
        return None
    found = data_hash({role: file_hash(read_path(path)) for role, path in paths.items()})
    seen["taken"] = True
    return found if found != seen.get("hash") else None


def _is_stored(deployment: Deployment, cut: str, found: str) -> bool:
    """Has the command line, say, already run these data?"""
    stored = newest_by_cut(versions(deployment.warehouse, deployment.study.name, cut)).get(cut)
    return stored is not None and stored.data_hash == found


def _file_requests(
    deployment: Deployment, context: dg.SensorEvaluationContext, state: dict[str, Any]
) -> dict[str, str | None]:
    """Run keys by cut. A cut without one needs its partition only."""
    requests: dict[str, str | None] = {}
    for cut in find_cuts(deployment.study):
        seen = dict(state.get(cut, {}))
        try:
            if found := _new_data(deployment, check_label(cut), seen):
                # Counting changes lets a file that goes back to an earlier content be run again.
                seen |= {"hash": found, "changes": seen.get("changes", 0) + 1}
                requests[cut] = None if _is_stored(deployment, cut, found) else f"{cut}:{seen['changes']}:{found}"
        except (OSError, InputError, WarehouseError) as error:
            context.log.warning("The cut %r is left for later: %s", cut, getattr(error, "public", error))
        else:
            state[cut] = seen
    return requests


def _asset_requests(
    deployment: Deployment, context: dg.SensorEvaluationContext, state: dict[str, Any]
) -> dict[str, str | None]:
    assert deployment.upstream is not None
    wanted = dg.AssetRecordsFilter(deployment.upstream, after_storage_id=state.get("after"))
    requests: dict[str, str | None] = {}
    for record in context.instance.fetch_materializations(wanted, limit=1000, ascending=True).records:
        cut = record.partition_key or CURRENT
        requests[cut], state["after"] = f"{cut}:{record.storage_id}", record.storage_id
    return requests


def sensor_for(deployment: Deployment, job: Any) -> dg.SensorDefinition | None:
    """None for a study that runs on a schedule or reads a database, which gives no sign of a change."""
    study = deployment.study
    if study.schedule or not isinstance(study.source, str | AssetSource):
        return None

    @dg.sensor(
        name=f"{deployment.name}_sensor",
        job=job,
        minimum_interval_seconds=deployment.resources.sensor_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Runs each new or changed cut once it has been written in full.",
    )
    def sensor(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        state = json.loads(context.cursor or "{}")
        requests = (_asset_requests if deployment.upstream else _file_requests)(deployment, context, state)
        runs = [dg.RunRequest(run_key=key, partition_key=cut) for cut, key in requests.items() if key]
        return dg.SensorResult(
            run_requests=runs,
            skip_reason=None if runs else "No new or changed cut is ready.",
            cursor=json.dumps(state),
            dynamic_partitions_requests=[deployment.cuts.build_add_request(list(requests))] if requests else [],
        )

    return sensor

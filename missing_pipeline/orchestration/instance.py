"""Dagster's run history under a home, shared by the command line and `dev`."""

import shutil
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import dagster as dg
import filelock
import psutil
import sqlalchemy.exc

PROCESS_TAG = "missing_pipeline/process"

# Steps log through Dagster's own logger. Their raw output is not kept, since the terminal may show subjects' values.
_SETTINGS = """\
telemetry:
  enabled: false
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
"""


def dagster_home(home: Path) -> Path:
    """Made under another name and then renamed, so that neither a kill nor a second run meets half of it."""
    folder = home / "dagster"
    if not folder.exists():
        home.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(home / "dagster.lock"):
            if not folder.exists():
                draft = home / "dagster.new"
                shutil.rmtree(draft, ignore_errors=True)
                draft.mkdir()
                (draft / "dagster.yaml").write_text(_SETTINGS)
                with dg.DagsterInstance.from_config(str(draft)) as instance:
                    # Each store makes its tables on first use.
                    _ = instance.run_storage, instance.event_log_storage, instance.schedule_storage
                draft.rename(folder)
    return folder


@contextmanager
def kept_open(folder: Path, run: str) -> Iterator[None]:
    """Dagster connects anew for every event, and SQLite flushes its log to disk whenever a file's last connection
    closes. One idle connection to each file for the length of a run spares hundreds of those flushes."""
    history = folder / "history"
    with ExitStack() as stack:
        # A run history that the user has moved to another database has no such folder.
        for name in ("runs.db", "runs/index.db", f"runs/{run}.db") if (history / "runs").is_dir() else ():
            connection = stack.enter_context(closing(sqlite3.connect(history / name, timeout=60)))
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
            connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
        yield


def add_cut(instance: dg.DagsterInstance, partitions: str, cut: str) -> None:
    """Dagster looks for the partition and then inserts it, so of two simultaneous runs the later meets a duplicate."""
    with suppress(sqlalchemy.exc.IntegrityError):
        instance.add_dynamic_partitions(partitions, [cut])


def this_process() -> str:
    process = psutil.Process()
    return f"{socket.gethostname()} {process.pid} {process.create_time():.0f}"


def fail_abandoned_runs(instance: dg.DagsterInstance) -> None:
    """A killed command leaves its run marked as started, which would hold a place in Dagster's queue for good."""
    unfinished = dg.RunsFilter(statuses=[dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTED])
    for run in instance.get_runs(unfinished):
        if PROCESS_TAG in run.tags:
            host, pid, started = run.tags[PROCESS_TAG].rsplit(" ", 2)
            try:
                alive = abs(psutil.Process(int(pid)).create_time() - float(started)) < 5
            except psutil.Error:
                alive = False
            # Looked up again, since the run may have ended in the usual way a moment ago.
            if (
                host == socket.gethostname()
                and not alive
                and not (instance.get_run_by_id(run.run_id) or run).is_finished
            ):
                instance.report_run_failed(run, "The command that started this run has ended without finishing it.")

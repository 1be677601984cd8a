"""The schedule that copies a study's source as a dated cut."""

from typing import Any
from zoneinfo import ZoneInfo

import dagster as dg

from missing_pipeline.orchestration.deployment import Deployment
from missing_pipeline.orchestration.instance import add_cut
from missing_pipeline.warehouse.cuts import dated_label


def schedule_for(deployment: Deployment, job: Any) -> dg.ScheduleDefinition | None:
    settings = deployment.study.schedule
    if settings is None:
        return None

    @dg.schedule(
        settings.cron,
        name=f"{deployment.name}_schedule",
        job=job,
        execution_timezone=settings.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Copies the source as a dated cut, and runs it.",
    )
    def schedule(context: dg.ScheduleEvaluationContext) -> dg.RunRequest:
        cut = dated_label(settings, context.scheduled_execution_time.astimezone(ZoneInfo(settings.timezone)))
        add_cut(context.instance, str(deployment.cuts.name), cut)
        return dg.RunRequest(run_key=cut, partition_key=cut)

    return schedule

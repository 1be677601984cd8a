"""The code location that `workspace.yaml` loads: the studies in `assets/`, run as `resources/` says."""

import os

from missing_pipeline.orchestration.definitions import load_definitions

defs = load_definitions(
    os.environ.get("MISSING_PIPELINE_STUDIES", "assets"),
    resources=os.environ.get("MISSING_PIPELINE_RESOURCES"),
    home=os.environ.get("MISSING_PIPELINE_HOME"),
    alone=True,
)

"""The study file's JSON Schema, for editors."""

from typing import Any

from missing_pipeline.study.study import Study


def study_schema() -> dict[str, Any]:
    schema = Study.model_json_schema()
    del schema["properties"]["folder"]
    # An analysis without a name takes that of its model.
    del schema["$defs"]["Analysis"]["required"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema

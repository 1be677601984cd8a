"""Where a version's report lies."""

from pathlib import Path

from missing_pipeline.naming import slug
from missing_pipeline.warehouse.versions import Version


def report_path(home: Path, version: Version) -> Path:
    """Always inside the home, whatever the study and the cut are called."""
    return home / "reports" / slug(version.study, "-") / f"v{version.number}-{slug(version.cut, '-')}.html"

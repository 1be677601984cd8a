"""A study together with where it runs, and the names that Dagster knows it by."""

from dataclasses import dataclass, field

import dagster as dg

from missing_pipeline.naming import slug
from missing_pipeline.study.resources import Resources
from missing_pipeline.study.sources import AssetSource
from missing_pipeline.study.study import Study
from missing_pipeline.warehouse.database import Warehouse
from missing_pipeline.warehouse.writing import Draft

PREFIX = "missing_pipeline"


@dataclass
class Terminal:
    """What the command line shares with the steps that it runs in its own process.

    It hands over the cut that it has already read, and takes back errors whole. Dagster sees them only without
    subject-level values.
    """

    draft: Draft | None = None
    errors: list[Exception] = field(default_factory=list)


@dataclass(frozen=True)
class Deployment:
    """Every name has the package's prefix and the study's, so that nothing clashes in a user's code location."""

    study: Study
    resources: Resources
    terminal: Terminal | None = None

    @property
    def warehouse(self) -> Warehouse:
        return Warehouse(self.resources.home, self.resources.lock_timeout)

    @property
    def group(self) -> str:
        return slug(self.study.name)

    @property
    def name(self) -> str:
        """Of the job and the IO manager."""
        return f"{PREFIX}_{self.group}"

    def key(self, asset: str) -> dg.AssetKey:
        return dg.AssetKey([PREFIX, self.group, asset])

    @property
    def upstream(self) -> dg.AssetKey | None:
        """The user's asset that is the source."""
        source = self.study.source
        return dg.AssetKey(source.asset.split("/")) if isinstance(source, AssetSource) and not self.terminal else None

    @property
    def cuts(self) -> dg.DynamicPartitionsDefinition:
        source = self.study.source
        shared = source.partitions if isinstance(source, AssetSource) else None
        return dg.DynamicPartitionsDefinition(name=shared or f"{self.name}_cuts")

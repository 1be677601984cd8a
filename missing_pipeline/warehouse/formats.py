"""Storage formats, and the steps from each to the next."""

from importlib.resources import files

import duckdb

from missing_pipeline.errors import WarehouseError

# The scripts that make format 1 from nothing, format 2 from format 1, and so on.
MIGRATIONS = [(files(__package__) / "format_1.sql").read_text()]


def stored_format(connection: duckdb.DuckDBPyConnection, name: str) -> int:
    """0 for an empty database. A newer format than this release knows, or someone else's database, is refused."""
    try:
        # Fetched to the end: DuckDB 2 refuses a relation while an earlier result is unfinished.
        row = connection.execute("SELECT max(version) FROM store.format").fetchall()[0]
    except duckdb.CatalogException:
        if connection.execute("SELECT 1 FROM information_schema.tables LIMIT 1").fetchone():
            raise WarehouseError(f"{name} is not a missing-pipeline warehouse. Choose another --home.") from None
        return 0
    found = int(row[0]) if row and row[0] else 0
    if found > len(MIGRATIONS):
        raise WarehouseError(
            f"{name} has storage format {found}, and this release reads formats up to {len(MIGRATIONS)}. "
            "Upgrade missing-pipeline. Nothing stored has changed."
        )
    return found


def is_current(found: int) -> bool:
    return found == len(MIGRATIONS)


def migrate(connection: duckdb.DuckDBPyConnection, found: int) -> None:
    """Bring a warehouse up to date inside the caller's transaction, so that a failed step leaves it as it was."""
    for number, script in enumerate(MIGRATIONS[found:], found + 1):
        connection.execute(script)
        connection.execute("INSERT INTO store.format VALUES (?)", [number])

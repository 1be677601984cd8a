"""Connections to users' databases. Credentials come from the environment, and no message repeats them."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from missing_pipeline.errors import InputError, Problem, WarehouseError
from missing_pipeline.study.sources import Database

_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}")

# Extensions cannot be downloaded in most clinical networks, so DuckDB must never try.
NO_EXTENSIONS: dict[str, Any] = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


def identifier(name: str) -> str:
    """A name as SQL text."""
    return '"' + name.replace('"', '""') + '"'


def qualified(database: Database, table: str) -> str:
    return ".".join(map(identifier, filter(None, [database.db_schema, table])))


def _resolve(url: str) -> str:
    """Fill in ${NAME}. A variable in the place of the user or the password may hold any character."""

    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"The environment variable {found[1]}, which `url` names, is not set.")
        in_credentials = "://" in url[: found.start()] and "@" in url[found.end() :]
        return quote(os.environ[found[1]], safe="") if in_credentials else os.environ[found[1]]

    return _VARIABLE.sub(value, url)


def duckdb_path(database: Database, folder: Path) -> Path | None:
    """The file, if the database is DuckDB."""
    if database.duckdb:
        return folder / database.duckdb
    url = _resolve(database.url or "")
    return folder / url.removeprefix("duckdb:///") if url.startswith("duckdb:///") else None


@contextmanager
def sql_connection(database: Database, folder: Path, read_only: bool) -> Iterator[Any]:
    """A SQLAlchemy connection in one transaction, which is committed unless it is `read_only`."""
    import sqlalchemy as sa

    resolved = _resolve(database.url or "")
    secrets = [os.environ[name] for name in _VARIABLE.findall(database.url or "")]
    connected = False
    try:
        url = sa.make_url(resolved)
        secrets += [url.password or "", url.username or ""]
        engine = _engine(url, folder, read_only)
        with engine.connect() as connection:
            connected = True
            if read_only and engine.dialect.name == "postgresql":
                connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            yield connection
            if not read_only:
                connection.commit()
        return
    except ImportError as error:
        failure: Exception = InputError(
            f"The database's driver, {error.name}, is not installed. For PostgreSQL, install the extra `postgres`."
        )
    except (InputError, WarehouseError):
        raise
    except Exception as error:
        # Drivers raise their own types, and their messages may quote the address or a row.
        reason = str(getattr(error, "orig", error)).strip().split("\n")[0]
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            reason = reason.replace(secret, "***").replace(quote(secret, safe=""), "***")
        if isinstance(error, sa.exc.ArgumentError | ValueError) and not connected:
            failure = InputError("`url` is not a SQLAlchemy URL, such as postgresql://user:${PASSWORD}@host/database.")
        elif connected:
            failure = InputError(
                Problem(f"The database at {database.url} refused the statement. Check its names.", reason)
            )
        else:
            failure = WarehouseError(f"The database at {database.url} cannot be reached: {reason}")
    # Raised outside the handler, so that the driver's error does not travel along as the context.
    raise failure


def _engine(url: Any, folder: Path, read_only: bool) -> Any:
    import sqlalchemy as sa

    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "postgresql" and "psycopg" in url.drivername:
        url = url.update_query_dict({"connect_timeout": "15"} | dict(url.query))
    if url.get_backend_name() != "sqlite":
        return sa.create_engine(url, poolclass=sa.NullPool, hide_parameters=True)
    path = folder / (url.database or "")
    if read_only and not path.is_file():
        raise InputError(f"There is no SQLite database at {path}. Check `url`.")
    engine = sa.create_engine(url.set(database=str(path)), poolclass=sa.NullPool, hide_parameters=True)
    # Python's driver starts no transaction before a CREATE TABLE unless it is told to.
    start = "PRAGMA query_only = 1" if read_only else "BEGIN IMMEDIATE"
    sa.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql(start))
    return engine

"""Databases as sources and as targets. PostgreSQL is the one that `.ci/with-postgres` starts."""

import os
import sqlite3
import uuid
from contextlib import closing

import duckdb
import pandas as pd
import pytest
import sqlalchemy as sa

from tests.commands import Project, free_port

ODD = 'scores "x"; --'
TARGET = {"estimates": "results %s; x", "completed": "completed"}


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    project.expected = project.table("run", "--home", tmp_path / "from file")
    return project


@pytest.fixture
def postgres(monkeypatch):
    """An engine, and settings that name a schema of its own and hold no password."""
    if not (address := os.environ.get("TEST_POSTGRES_URL")):
        pytest.skip("needs PostgreSQL: set TEST_POSTGRES_URL, or run `.ci/with-postgres make test`")
    url, schema = sa.make_url(address).set(drivername="postgresql+psycopg"), f"test {uuid.uuid4().hex}"
    monkeypatch.setenv("TRIAL_PASSWORD", url.password)
    engine = sa.create_engine(
        url, poolclass=sa.NullPool, connect_args={"options": f'-c search_path="{schema}"'.replace("t ", "t\\ ")}
    )
    with engine.begin() as connection:
        connection.execute(sa.schema.CreateSchema(schema))
    yield (
        engine,
        {
            "url": f"postgresql://{url.username}:${{TRIAL_PASSWORD}}@{url.host}:{url.port}/{url.database}",
            "db_schema": schema,
        },
    )
    with engine.begin() as connection:
        connection.execute(sa.schema.DropSchema(schema, cascade=True))


def test_duckdb_as_source_and_target(project):
    path = project.study.parent / "theirs.duckdb"
    with duckdb.connect(path) as connection:
        connection.from_df(project.frame).create("scores")
    for source in ({"table": "scores"}, {"query": "SELECT * FROM scores ORDER BY random();"}):
        project.configure(source={"duckdb": path.name} | source, publish={"duckdb": path.name} | TARGET)
        pd.testing.assert_frame_equal(project.table("run"), project.expected)
    assert len(project.table("history")) == 1
    with duckdb.connect(path) as connection:
        assert connection.sql('FROM "results %s; x"').df()["estimate"].tolist() == project.expected["estimate"].tolist()
        assert connection.sql("SELECT count(value) FROM completed").fetchall() == [(60 * 4 * 20,)]
    for query in ("DROP TABLE scores", "SELECT 1; DROP TABLE scores", "FROM 'data.csv'"):
        project.configure(source={"duckdb": path.name, "query": query})
        assert project.call("run").code == 2


def test_any_sqlalchemy_database(project):
    with closing(sqlite3.connect(project.study.parent / "theirs.db")) as connection:
        project.frame.to_sql(ODD, connection, index=False)
        database = {"url": "sqlite:///theirs.db"}
        project.configure(source=database | {"table": ODD}, publish=database | TARGET)
        pd.testing.assert_frame_equal(project.table("run"), project.expected)
        assert connection.execute("SELECT count(*) FROM completed").fetchone() == (60 * 4 * 20,)


def test_postgres_as_source_and_target(project, postgres):
    engine, database = postgres
    project.frame.to_sql(ODD, engine, index=False)
    project.configure({"alternative": "less"}, source=database | {"table": ODD}, publish=database | TARGET)
    found = project.table("run")
    assert found["estimate"].tolist() == project.expected.query("analysis == 'primary'")["estimate"].tolist()
    assert "nothing was computed" in project.call("run").err
    published = pd.read_sql_table(TARGET["estimates"], engine)
    pd.testing.assert_frame_equal(published[["term", "estimate", "conf_low"]], found[["term", "estimate", "conf_low"]])

    query = f"""SELECT * FROM "{database["db_schema"]}"."{ODD.replace('"', '""')}" WHERE id % 10 > 0 AND arm <> ':x'"""
    project.configure(source=database | {"query": query}, publish=database | TARGET)
    assert project.call("run").code == 0
    counts = pd.read_sql("SELECT version, count(value) FROM completed GROUP BY 1", engine)
    assert counts.to_numpy().tolist() == [[2, 54 * 4 * 20]]
    secret = os.environ["TRIAL_PASSWORD"].encode()
    assert not [path for path in project.home.rglob("*") if path.is_file() and secret in path.read_bytes()]
    assert project.call("verify").code == 0


def test_publishing_is_all_or_nothing_and_is_tried_again(project, postgres):
    engine, database = postgres
    project.configure(publish=database | TARGET)
    project.call("run")
    with engine.begin() as connection:
        connection.exec_driver_sql("ALTER TABLE completed ADD CONSTRAINT small CHECK (imputation < 25)")
    project.configure(publish=database | TARGET, imputation={"m": 30})
    assert project.call("run").code == 2
    for table in TARGET.values():
        assert set(pd.read_sql_table(table, engine)["version"]) == {1}
    with engine.begin() as connection:
        connection.exec_driver_sql("ALTER TABLE completed DROP CONSTRAINT small")
    assert project.call("run").code == 0
    assert set(pd.read_sql_table("completed", engine)["version"]) == {2}


def test_a_source_query_cannot_write_and_a_wrong_password_is_not_shown(project, postgres, monkeypatch):
    engine, database = postgres
    project.frame.to_sql("scores", engine, index=False)
    project.configure(source=database | {"query": f'DELETE FROM "{database["db_schema"]}".scores RETURNING *'})
    assert "read-only" in project.call("run").err
    monkeypatch.setenv("TRIAL_PASSWORD", "wr@ng/word")
    outcome = project.call("run")
    assert (outcome.code, "authentication failed" in outcome.err, "ng/word" in outcome.err) == (3, True, False)


def test_an_unset_variable_or_absent_server_is_explained(project, monkeypatch):
    project.configure(source={"url": "${TRIAL_URL}", "table": "t"})
    assert "variable TRIAL_URL, which `url` names, is not set" in project.call("run").err
    monkeypatch.setenv("TRIAL_URL", f"postgresql://me:hunter2@127.0.0.1:{free_port()}/x")
    outcome = project.call("run")
    assert (outcome.code, "cannot be reached" in outcome.err, "hunter2" in outcome.err) == (3, True, False)

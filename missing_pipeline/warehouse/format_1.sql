-- Storage format 1. This file never changes: a later format is a migration from it.
CREATE SCHEMA store;
CREATE SCHEMA history;

CREATE TABLE store.format (version INTEGER NOT NULL);

-- One row a version. Versions count from 1 within a study, across its cuts. Times are UTC.
CREATE TABLE store.runs (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL,
    fingerprint VARCHAR NOT NULL, stage_fingerprints VARCHAR NOT NULL, data_hash VARCHAR NOT NULL,
    settings VARCHAR NOT NULL, seed BIGINT NOT NULL, libraries VARCHAR NOT NULL, code_version VARCHAR NOT NULL,
    dagster_run VARCHAR, started_at TIMESTAMP NOT NULL
);
-- A version is complete once it has a row here, written together with its last stage.
CREATE TABLE store.completions (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, completed_at TIMESTAMP NOT NULL
);
-- A stage's rows lie under the version `computed_in`, which is an earlier one if they were reused.
CREATE TABLE store.stages (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL,
    stage VARCHAR NOT NULL, fingerprint VARCHAR NOT NULL, computed_in INTEGER NOT NULL,
    dagster_run VARCHAR, finished_at TIMESTAMP NOT NULL
);
-- The version that each Dagster run works on.
CREATE TABLE store.attempts (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, dagster_run VARCHAR NOT NULL
);
CREATE TABLE store.publications (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL,
    target VARCHAR NOT NULL, published_at TIMESTAMP NOT NULL
);
CREATE TABLE store.sources (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL,
    role VARCHAR NOT NULL, name VARCHAR NOT NULL, sha256 VARCHAR NOT NULL, bytes BIGINT NOT NULL
);
-- The sources' bytes, once for each distinct file, in parts that are compressed with Zstandard.
CREATE TABLE store.snapshots (
    sha256 VARCHAR NOT NULL, part INTEGER NOT NULL, bytes INTEGER NOT NULL, content BLOB NOT NULL
);

CREATE VIEW history.runs AS
SELECT study, cut, version, completed_at IS NOT NULL AS complete, data_hash, settings, seed, libraries, code_version,
    dagster_run, started_at, completed_at
FROM store.runs LEFT JOIN store.completions USING (study, cut, version);
CREATE VIEW history.stages AS SELECT * FROM store.stages SEMI JOIN store.completions USING (study, cut, version);
CREATE VIEW history.sources AS SELECT * FROM store.sources SEMI JOIN store.completions USING (study, cut, version);
CREATE VIEW store.newest AS SELECT study, cut, max(version) AS version FROM store.completions GROUP BY study, cut;
CREATE VIEW main.runs AS SELECT * FROM history.runs SEMI JOIN store.newest USING (study, cut, version);

-- Each stage's tables. `position` numbers a table's rows from 0 within a version. The view in `history` has
-- every complete version, and the view in `main` the newest of each study and cut.
CREATE TABLE store.observations (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "subject" VARCHAR, "arm" VARCHAR, "variable" VARCHAR, "visit" VARCHAR, "value" DOUBLE, "label" VARCHAR,
    "status" VARCHAR
);
CREATE VIEW history.observations AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.observations t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'observations';
CREATE VIEW main.observations AS
SELECT * FROM history.observations SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.variables (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "variable" VARCHAR, "visit" VARCHAR, "role" VARCHAR, "kind" VARCHAR, "levels" VARCHAR, "lower_limit" DOUBLE,
    "upper_limit" DOUBLE
);
CREATE VIEW history.variables AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.variables t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'observations';
CREATE VIEW main.variables AS
SELECT * FROM history.variables SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.events (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "subject" VARCHAR, "visit" VARCHAR, "assumption" VARCHAR, "reason" VARCHAR
);
CREATE VIEW history.events AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.events t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'observations';
CREATE VIEW main.events AS
SELECT * FROM history.events SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.patterns (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "pattern" VARCHAR, "arm" VARCHAR, "subjects" BIGINT, "share" DOUBLE, "monotone" BOOLEAN, "kind" VARCHAR
);
CREATE VIEW history.patterns AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.patterns t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'patterns';
CREATE VIEW main.patterns AS
SELECT * FROM history.patterns SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.missingness (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "variable" VARCHAR, "visit" VARCHAR, "arm" VARCHAR, "subjects" BIGINT, "observed" BIGINT, "censored" BIGINT,
    "gaps" BIGINT, "dropouts" BIGINT, "pending" BIGINT, "missing" BIGINT, "share_missing" DOUBLE
);
CREATE VIEW history.missingness AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.missingness t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'patterns';
CREATE VIEW main.missingness AS
SELECT * FROM history.missingness SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.pairs (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "first" VARCHAR, "second" VARCHAR, "together" BIGINT, "share" DOUBLE
);
CREATE VIEW history.pairs AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.pairs t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'patterns';
CREATE VIEW main.pairs AS
SELECT * FROM history.pairs SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.mechanism (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "test" VARCHAR, "visit" VARCHAR, "statistic" DOUBLE, "df" DOUBLE, "p_value" DOUBLE, "conclusion" VARCHAR
);
CREATE VIEW history.mechanism AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.mechanism t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'mechanism';
CREATE VIEW main.mechanism AS
SELECT * FROM history.mechanism SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.dropout_model (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "model" VARCHAR, "term" VARCHAR, "estimate" DOUBLE, "std_error" DOUBLE, "p_value" DOUBLE
);
CREATE VIEW history.dropout_model AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.dropout_model t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'mechanism';
CREATE VIEW main.dropout_model AS
SELECT * FROM history.dropout_model SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.dropout_comparison (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "visit" VARCHAR, "leavers" BIGINT, "stayers" BIGINT, "leavers_mean" DOUBLE, "stayers_mean" DOUBLE,
    "p_value" DOUBLE
);
CREATE VIEW history.dropout_comparison AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.dropout_comparison t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'mechanism';
CREATE VIEW main.dropout_comparison AS
SELECT * FROM history.dropout_comparison SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.order_selection (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "order" BIGINT, "lags" VARCHAR, "parameters" BIGINT, "deviance" DOUBLE, "aic" DOUBLE, "bic" DOUBLE,
    "selected" BOOLEAN, "weight" DOUBLE, "lr_statistic" DOUBLE, "lr_df" BIGINT, "p_value" DOUBLE, "supported" BOOLEAN,
    "iterations" BIGINT, "note" VARCHAR
);
CREATE VIEW history.order_selection AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.order_selection t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'order_selection';
CREATE VIEW main.order_selection AS
SELECT * FROM history.order_selection SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.imputations (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "imputation" BIGINT, "subject" VARCHAR, "variable" VARCHAR, "visit" VARCHAR, "value" DOUBLE, "label" VARCHAR
);
CREATE VIEW history.imputations AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.imputations t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'imputations';
CREATE VIEW main.imputations AS
SELECT * FROM history.imputations SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.parameter_draws (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "imputation" BIGINT, "arm" VARCHAR, "equation" BIGINT, "coefficient" BIGINT, "response" VARCHAR, "term" VARCHAR,
    "value" DOUBLE
);
CREATE VIEW history.parameter_draws AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.parameter_draws t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'imputations';
CREATE VIEW main.parameter_draws AS
SELECT * FROM history.parameter_draws SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.convergence (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "arm" VARCHAR, "method" VARCHAR, "m" BIGINT, "cells" BIGINT, "transform" VARCHAR, "chains" BIGINT,
    "warm_up" BIGINT, "thinning" BIGINT, "r_hat" DOUBLE, "effective_draws" DOUBLE, "converged" BOOLEAN
);
CREATE VIEW history.convergence AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.convergence t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'imputations';
CREATE VIEW main.convergence AS
SELECT * FROM history.convergence SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.estimates (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "analysis" VARCHAR, "visit" VARCHAR, "term" VARCHAR, "estimate" DOUBLE, "std_error" DOUBLE, "df" DOUBLE,
    "conf_low" DOUBLE, "conf_high" DOUBLE, "p_value" DOUBLE, "riv" DOUBLE, "fmi" DOUBLE, "mc_error" DOUBLE,
    "m" BIGINT, "complete_case_estimate" DOUBLE, "complete_case_std_error" DOUBLE, "subjects" BIGINT, "kind" VARCHAR,
    "subgroup" VARCHAR, "model" VARCHAR, "missing" VARCHAR, "method" VARCHAR, "assume" VARCHAR, "comparator" BOOLEAN,
    "confidence" DOUBLE, "alternative" VARCHAR, "null_value" DOUBLE
);
CREATE VIEW history.estimates AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.estimates t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'estimates';
CREATE VIEW main.estimates AS
SELECT * FROM history.estimates SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.tipping_points (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "analysis" VARCHAR, "visit" VARCHAR, "term" VARCHAR, "kind" VARCHAR, "arm_1" VARCHAR, "delta_1" DOUBLE,
    "arm_2" VARCHAR, "delta_2" DOUBLE, "estimate" DOUBLE, "std_error" DOUBLE, "p_value" DOUBLE
);
CREATE VIEW history.tipping_points AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.tipping_points t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'estimates';
CREATE VIEW main.tipping_points AS
SELECT * FROM history.tipping_points SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.joint_tests (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "analysis" VARCHAR, "visit" VARCHAR, "term" VARCHAR, "test" VARCHAR, "statistic" DOUBLE, "df1" BIGINT,
    "df2" DOUBLE, "p_value" DOUBLE, "riv" DOUBLE, "subgroup" VARCHAR
);
CREATE VIEW history.joint_tests AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.joint_tests t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = 'estimates';
CREATE VIEW main.joint_tests AS
SELECT * FROM history.joint_tests SEMI JOIN store.newest USING (study, cut, version);

CREATE TABLE store.warnings (
    study VARCHAR NOT NULL, cut VARCHAR NOT NULL, version INTEGER NOT NULL, position BIGINT NOT NULL,
    "stage" VARCHAR, "message" VARCHAR, "detail" VARCHAR
);
CREATE VIEW history.warnings AS SELECT s.study, s.cut, s.version, t.* EXCLUDE (study, cut, version, position)
FROM history.stages s JOIN store.warnings t ON t.study = s.study AND t.version = s.computed_in
WHERE s.stage = t.stage;
CREATE VIEW main.warnings AS
SELECT * FROM history.warnings SEMI JOIN store.newest USING (study, cut, version);

CREATE VIEW history.completed AS
WITH numbers AS (
    SELECT study, version, unnest(range(1, max(m) + 1)) AS imputation FROM history.convergence GROUP BY study, version
)
SELECT o.study, o.cut, o.version, n.imputation, o.subject, o.arm, o.variable, o.visit, o.value, o.label, o.status,
    false AS imputed
FROM history.observations o JOIN numbers n USING (study, version)
WHERE o.status = 'observed' AND NOT EXISTS (
    SELECT 1 FROM history.variables v
    WHERE v.study = o.study AND v.version = o.version AND v.variable = o.variable AND v.role = 'analysis'
)
UNION ALL
SELECT o.study, o.cut, o.version, i.imputation, o.subject, o.arm, o.variable, o.visit, i.value, i.label, o.status,
    true AS imputed
FROM history.observations o JOIN history.imputations i USING (study, version, subject, variable)
WHERE i.visit IS NOT DISTINCT FROM o.visit;
CREATE VIEW main.completed AS SELECT * FROM history.completed SEMI JOIN store.newest USING (study, cut, version);

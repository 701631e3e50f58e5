-- name: LockMigrations :exec
-- The two-integer form is a key space apart from the locks of keys and of goose.
-- The first integer spells "idem".
SELECT pg_advisory_xact_lock(1768187245, 1);

-- name: Installed :one
-- A query on the catalog gets a fresh snapshot. to_regproc would answer from a
-- cache that may predate the wait for the lock.
SELECT EXISTS (
    SELECT FROM pg_catalog.pg_proc p
    JOIN pg_catalog.pg_namespace n ON n.oid = p.pronamespace
    WHERE n.nspname = 'pgidem' AND p.proname = 'schema_version'
);

-- name: CreateSchema :exec
CREATE SCHEMA IF NOT EXISTS pgidem;

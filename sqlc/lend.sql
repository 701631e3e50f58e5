-- name: Isolation :one
SELECT pg_catalog.current_setting('transaction_isolation')::pg_catalog.text;

-- name: CountWriters :one
-- A savepoint that has written holds a lock on its own transaction id until it ends. On Citus
-- the workers do the writing, so there is no answer.
SELECT (CASE WHEN pg_catalog.current_setting('citus.version', true) IS NULL THEN pg_catalog.count(*)::pg_catalog.text ELSE '' END)::pg_catalog.text
FROM pg_catalog.pg_locks
WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND locktype OPERATOR(pg_catalog.=) 'transactionid';

-- name: MoveMark :one
-- This sets the setting $1 to $3, unless it should be $2 and is not.
SELECT (CASE WHEN $2::pg_catalog.text OPERATOR(pg_catalog.=) ANY (ARRAY['', pg_catalog.current_setting($1::pg_catalog.text, true)])
    THEN pg_catalog.set_config($1::pg_catalog.text, $3::pg_catalog.text, true) ELSE '' END)::pg_catalog.text;

-- name: HasWritten :one
-- A rollback to a savepoint frees its locks, and the counts leave out an UPDATE that matched no row.
SELECT (pg_catalog.count(*) OPERATOR(pg_catalog.>) 0)::pg_catalog.text
FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid OPERATOR(pg_catalog.=) l.relation
WHERE l.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND l.mode OPERATOR(pg_catalog.=) 'RowExclusiveLock'
    AND c.relkind OPERATOR(pg_catalog.=) 'r' AND c.relnamespace OPERATOR(pg_catalog.<>) 'pgidem'::pg_catalog.regnamespace::pg_catalog.oid
    AND (pg_catalog.current_setting('citus.version', true) IS NOT NULL OR greatest(pg_catalog.pg_stat_get_xact_tuples_inserted(c.oid),
        pg_catalog.pg_stat_get_xact_tuples_updated(c.oid), pg_catalog.pg_stat_get_xact_tuples_deleted(c.oid)) OPERATOR(pg_catalog.>) 0);

-- name: BeginNest :exec
SAVEPOINT pgidem_db;

-- name: ReleaseNest :exec
RELEASE SAVEPOINT pgidem_db;

-- name: RollBackNest :exec
ROLLBACK TO SAVEPOINT pgidem_db;

-- name: ReadOnly :exec
SET TRANSACTION READ ONLY;

-- name: Ping :exec
SELECT 1;

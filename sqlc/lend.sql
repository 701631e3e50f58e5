-- name: Isolation :one
SELECT pg_catalog.current_setting('transaction_isolation')::pg_catalog.text;

-- name: CanCountWriters :one
-- On Citus the workers do the writing.
SELECT (pg_catalog.current_setting('citus.version', true) IS NULL AND pg_catalog.has_table_privilege('pg_catalog.pg_locks', 'SELECT')
    AND pg_catalog.has_function_privilege('pg_catalog.pg_lock_status()', 'EXECUTE'))::pg_catalog.text;

-- name: CountWriters :one
-- A savepoint that has written holds a lock on its own transaction id until it ends. A write to a
-- foreign table takes no id, so after one there is no answer.
SELECT (CASE WHEN pg_catalog.bool_or(f.ftrelid IS NOT NULL) THEN ''
    ELSE (pg_catalog.count(*) FILTER (WHERE l.locktype OPERATOR(pg_catalog.=) 'transactionid'))::pg_catalog.text END)::pg_catalog.text
FROM pg_catalog.pg_locks l LEFT JOIN pg_catalog.pg_foreign_table f
    ON f.ftrelid OPERATOR(pg_catalog.=) l.relation AND l.mode OPERATOR(pg_catalog.=) 'RowExclusiveLock'
WHERE l.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid();

-- name: MoveMark :one
-- This sets the setting $1 to $3, unless it should be $2 and is not.
SELECT (CASE WHEN $2::pg_catalog.text OPERATOR(pg_catalog.=) ANY (ARRAY['', pg_catalog.current_setting($1::pg_catalog.text, true)])
    THEN pg_catalog.set_config($1::pg_catalog.text, $3::pg_catalog.text, true) ELSE '' END)::pg_catalog.text;

-- name: ListHook :exec
-- The list has runs of ids, as in " 1-4 7-7", and lasts as long as the transaction.
SELECT pg_catalog.set_config('pgidem.hooks', pg_catalog.replace(
    pg_catalog.concat(pg_catalog.current_setting('pgidem.hooks', true), ' {id}-{id}'), '-{previous} {id}-', '-'), true) IS NULL;

-- name: ListedHooks :one
SELECT pg_catalog.concat(pg_catalog.current_setting('pgidem.hooks', true))::pg_catalog.text;

-- name: HasWritten :one
-- A rollback to a savepoint frees its locks.
SELECT (pg_catalog.count(*) OPERATOR(pg_catalog.>) 0)::pg_catalog.text
FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid OPERATOR(pg_catalog.=) l.relation
WHERE l.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND l.mode OPERATOR(pg_catalog.=) 'RowExclusiveLock'
    AND c.relkind OPERATOR(pg_catalog.=) 'r' AND c.relnamespace OPERATOR(pg_catalog.<>) 'pgidem'::pg_catalog.regnamespace::pg_catalog.oid;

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

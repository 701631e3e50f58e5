-- Everything is named in full, so that search_path does not matter. Times come back as
-- microseconds, and results as hex, whatever DateStyle and bytea_output say.

-- name: InsertClaim :one
INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, created_at, expires_at)
SELECT $1::pg_catalog.text, $2::pg_catalog.uuid, $4::pg_catalog.text, $5::pg_catalog.text,
    $6::pg_catalog.bytea, pg_catalog.now(), pg_catalog.statement_timestamp() OPERATOR(pg_catalog.+) $7::interval
WHERE pgidem.may_write($3::bigint, $8::integer)
ON CONFLICT (scope, id) DO NOTHING
RETURNING CASE WHEN tableoid OPERATOR(pg_catalog.=) 'pgidem.keys'::pg_catalog.regclass::pg_catalog.oid THEN ctid END::pg_catalog.tid AS place;

-- name: PrepareRead :one
SELECT pg_catalog.pg_try_advisory_xact_lock($1::bigint)
WHERE pg_catalog.set_config('enable_seqscan', 'off', true) IS NOT NULL
  AND pg_catalog.set_config('bytea_output', 'hex', true) IS NOT NULL;

-- name: Read :many
-- Here and below, a result over the limit is left out. Its size is known without reading it.
SELECT
    coalesce(CASE WHEN fingerprint OPERATOR(pg_catalog.=) $3::pg_catalog.bytea
        AND (expires_at OPERATOR(pg_catalog.-) coalesce(slack, '0')) OPERATOR(pg_catalog.>) pg_catalog.statement_timestamp()
        THEN pg_catalog.octet_length(result) END, 0)::bigint AS size,
    CASE WHEN fingerprint OPERATOR(pg_catalog.=) $3::pg_catalog.bytea AND pg_catalog.octet_length(result) OPERATOR(pg_catalog.<=) $4::bigint
        THEN result END::pg_catalog.bytea AS replay,
    (EXTRACT(epoch FROM created_at) OPERATOR(pg_catalog.*) 1000000)::bigint AS created,
    least(EXTRACT(epoch FROM expires_at OPERATOR(pg_catalog.-) coalesce(slack, '0')) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS expires
FROM pgidem.keys
WHERE scope OPERATOR(pg_catalog.=) $1::pg_catalog.text AND id OPERATOR(pg_catalog.=) $2::pg_catalog.uuid;

-- name: BeginReading :exec
BEGIN ISOLATION LEVEL READ COMMITTED;

-- name: PrepareLookup :exec
-- A plan that was made to scan a small table would go on doing so as that grew.
SELECT pg_catalog.set_config('enable_seqscan', 'off', true), pg_catalog.set_config('bytea_output', 'hex', true);

-- name: ReadFinished :one
-- Of a result that is left out, the first byte still comes, which tells an unfinished row.
SELECT fingerprint, coalesce(pg_catalog.octet_length(result), 0)::bigint AS size,
    CASE WHEN pg_catalog.octet_length(result) OPERATOR(pg_catalog.<=) $3::bigint THEN result ELSE pg_catalog.substr(result, 1, 1) END::pg_catalog.bytea AS replay,
    (EXTRACT(epoch FROM created_at) OPERATOR(pg_catalog.*) 1000000)::bigint AS created,
    least(EXTRACT(epoch FROM expires_at OPERATOR(pg_catalog.-) coalesce(slack, '0')) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS expires
FROM pgidem.keys
WHERE scope OPERATOR(pg_catalog.=) $1::pg_catalog.text AND id OPERATOR(pg_catalog.=) $2::pg_catalog.uuid
    AND (result IS NOT NULL OR created_at OPERATOR(pg_catalog.<>) pg_catalog.now())
    AND (expires_at OPERATOR(pg_catalog.-) coalesce(slack, '0')) OPERATOR(pg_catalog.>) pg_catalog.statement_timestamp();

-- name: Claim :one
SELECT outcome::pg_catalog.text, coalesce(pg_catalog.octet_length(result), 0)::bigint AS size,
    CASE WHEN pg_catalog.octet_length(result) OPERATOR(pg_catalog.<=) $9::bigint THEN result END::pg_catalog.bytea AS replay,
    least(EXTRACT(epoch FROM created_at) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS created,
    least(EXTRACT(epoch FROM expires_at) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS expires
FROM pgidem.claim($1::pg_catalog.text, $2::pg_catalog.uuid, $3::bigint, $4::pg_catalog.text,
    $5::pg_catalog.text, $6::pg_catalog.bytea, $7::interval, $8::integer)
WHERE CASE WHEN result IS NULL THEN true ELSE pg_catalog.set_config('bytea_output', 'hex', true) IS NOT NULL END;

-- name: ClaimWithin :one
SELECT outcome::pg_catalog.text, coalesce(pg_catalog.octet_length(result), 0)::bigint AS size,
    CASE WHEN pg_catalog.octet_length(result) OPERATOR(pg_catalog.<=) $9::bigint THEN result END::pg_catalog.bytea AS replay,
    least(EXTRACT(epoch FROM created_at) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS created,
    least(EXTRACT(epoch FROM expires_at) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS expires
FROM pgidem.claim_within($1::pg_catalog.text, $2::pg_catalog.uuid, $3::bigint, pgidem.readable($4::pg_catalog.bytea),
    pgidem.readable($5::pg_catalog.bytea), $6::pg_catalog.bytea, $7::interval, $8::integer, $10::interval)
WHERE CASE WHEN result IS NULL THEN true ELSE pg_catalog.set_config('bytea_output', 'hex', true) IS NOT NULL END;

-- name: Complete :one
SELECT (EXTRACT(epoch FROM pgidem.complete($1::pg_catalog.text, $2::pg_catalog.uuid, $3::pg_catalog.bytea, $4::interval))
    OPERATOR(pg_catalog.*) 1000000)::bigint AS created;

-- name: CompleteAt :one
WITH completed AS (
    UPDATE pgidem.keys SET
        result = $3::pg_catalog.bytea,
        created_at = pg_catalog.statement_timestamp(),
        slack = expires_at OPERATOR(pg_catalog.-) (pg_catalog.statement_timestamp() OPERATOR(pg_catalog.+) $4::interval)
    WHERE ctid OPERATOR(pg_catalog.=) $5::pg_catalog.tid AND (
        result IS NULL AND created_at OPERATOR(pg_catalog.=) pg_catalog.now() AND id OPERATOR(pg_catalog.=) $2::pg_catalog.uuid
        AND expires_at OPERATOR(pg_catalog.>=) (pg_catalog.statement_timestamp() OPERATOR(pg_catalog.+) $4::interval)) IS TRUE
    RETURNING created_at)
SELECT (EXTRACT(epoch FROM coalesce((SELECT created_at FROM completed),
    pgidem.complete($1::pg_catalog.text, $2::pg_catalog.uuid, $3::pg_catalog.bytea, $4::interval)))
    OPERATOR(pg_catalog.*) 1000000)::bigint AS created;

-- name: AwaitLock :exec
SELECT pg_catalog.pg_advisory_xact_lock($1::bigint);

-- name: Reclaim :one
-- It is an upsert for the reasons that pgidem.complete is one. Citus takes no parameter in DO UPDATE, so the
-- head travels in excluded.result, the lease in excluded.slack, and the time in excluded.expires_at.
-- There is no answer unless the row has that head and its lease is over, and an empty key if the row is gone.
INSERT INTO pgidem.keys AS k (scope, id, operation, key, fingerprint, result, slack, created_at, expires_at)
SELECT $1::pg_catalog.text, $2::pg_catalog.uuid, '', '', '', $5::pg_catalog.bytea, $6::interval, pg_catalog.now(), pg_catalog.statement_timestamp()
WHERE pgidem.may_write($3::bigint, $4::integer)
ON CONFLICT (scope, id) DO UPDATE SET result = NULL, created_at = excluded.created_at
WHERE pg_catalog.substr(k.result, 1, 17) OPERATOR(pg_catalog.=) excluded.result
    AND ((excluded.expires_at OPERATOR(pg_catalog.-) k.created_at) OPERATOR(pg_catalog.>=) excluded.slack) IS NOT FALSE
RETURNING (CASE WHEN k.key OPERATOR(pg_catalog.=) '' THEN 'gone' ELSE 'claimed' END)::pg_catalog.text AS outcome;

-- name: DropParameters :exec
-- pgx keeps a connection's last parameters in memory until as many others have been sent.
SELECT $1::pg_catalog.text, $2::pg_catalog.text, $3::pg_catalog.text, $4::pg_catalog.text, $5::pg_catalog.text;

-- name: ForbidScans :exec
SELECT pg_catalog.set_config('enable_seqscan', 'off', true)
WHERE pg_catalog.set_config('pgidem.seqscan', pg_catalog.current_setting('enable_seqscan'), true) IS NOT NULL;

-- name: Forget :exec
-- The cast fails unless the claim was there to delete.
WITH forgotten AS (
    DELETE FROM pgidem.keys
    WHERE scope OPERATOR(pg_catalog.=) $1::pg_catalog.text AND id OPERATOR(pg_catalog.=) $2::pg_catalog.uuid AND result IS NULL
    RETURNING 1)
SELECT (CASE WHEN pg_catalog.count(*) OPERATOR(pg_catalog.>) 0 THEN '1' ELSE 'pgidem: the claim is gone' END)::bigint FROM forgotten;

-- name: Unreserve :exec
DELETE FROM pgidem.keys
WHERE scope OPERATOR(pg_catalog.=) $1::pg_catalog.text AND id OPERATOR(pg_catalog.=) $2::pg_catalog.uuid AND EXISTS (
    SELECT 1 FROM pgidem.keys k
    WHERE k.scope OPERATOR(pg_catalog.=) $1::pg_catalog.text AND k.id OPERATOR(pg_catalog.=) $2::pg_catalog.uuid
        AND k.fingerprint OPERATOR(pg_catalog.=) $3::pg_catalog.bytea
    FOR UPDATE SKIP LOCKED);

-- name: RestoreScans :exec
SELECT pg_catalog.set_config('enable_seqscan', pg_catalog.current_setting('pgidem.seqscan'), true);

-- name: ClaimBatch :many
SELECT item::bigint, outcome::pg_catalog.text, coalesce(pg_catalog.encode(result, 'hex'), '')::pg_catalog.text AS result,
    least(EXTRACT(epoch FROM created_at) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS created,
    least(EXTRACT(epoch FROM expires_at) OPERATOR(pg_catalog.*) 1000000, 9e18)::bigint AS expires
FROM pgidem.claim_batch($1::pg_catalog.text[], $2::pg_catalog.uuid[], $3::pg_catalog.bytea[], $4::pg_catalog.bytea[],
    $5::pg_catalog.bytea[], $6::integer, $7::interval, $8::interval);

-- name: CompleteBatch :one
WITH completed AS (
    INSERT INTO pgidem.keys AS k (scope, id, operation, key, fingerprint, result, created_at, expires_at, slack)
    SELECT pg_catalog.unnest($1::pg_catalog.text[]), pg_catalog.unnest($2::pg_catalog.uuid[]), '', '', '',
        pg_catalog.unnest($3::pg_catalog.bytea[]), pg_catalog.statement_timestamp(),
        pg_catalog.statement_timestamp() OPERATOR(pg_catalog.+) $4::interval,
        pg_catalog.statement_timestamp() OPERATOR(pg_catalog.-) pg_catalog.now()
    ON CONFLICT (scope, id) DO UPDATE SET
        key = CASE WHEN k.result IS NULL AND (excluded.created_at OPERATOR(pg_catalog.-) k.created_at) OPERATOR(pg_catalog.=) excluded.slack
            THEN k.key ELSE '' END,
        result = excluded.result,
        created_at = excluded.created_at,
        expires_at = greatest(k.expires_at, excluded.expires_at),
        slack = greatest(k.expires_at OPERATOR(pg_catalog.-) excluded.expires_at, '0')
    RETURNING k.key OPERATOR(pg_catalog.<>) '' AS claimed)
SELECT CASE WHEN pg_catalog.bool_and(claimed)
    THEN (EXTRACT(epoch FROM pg_catalog.statement_timestamp()) OPERATOR(pg_catalog.*) 1000000)::bigint
    ELSE ('pgidem: the claim is gone from a batch of ' OPERATOR(pg_catalog.||) pg_catalog.count(*)::pg_catalog.text)::bigint END::bigint AS created
FROM completed;

-- name: LimitIdle :exec
SELECT pgidem.limit_idle($1::integer);

-- name: PlainPays :one
SELECT (pg_catalog.current_setting('citus.version', true) IS NULL AND pg_catalog.current_setting('enable_tidscan')::boolean
    AND pg_catalog.current_setting('random_page_cost')::real OPERATOR(pg_catalog.<)
        (pg_catalog.current_setting('seq_page_cost')::real OPERATOR(pg_catalog.*) 32::real))::boolean;

-- name: BeginCall :exec
SAVEPOINT pgidem;

-- name: Release :exec
RELEASE SAVEPOINT pgidem;

-- name: RollBackTo :exec
ROLLBACK TO SAVEPOINT pgidem;

-- name: MarkWork :exec
SAVEPOINT pgidem_work;

-- name: RollBackWork :exec
ROLLBACK TO SAVEPOINT pgidem_work;

-- name: Commit :exec
COMMIT;

-- name: RollBack :exec
ROLLBACK;

-- name: Isolation :one
SELECT pg_catalog.current_setting('transaction_isolation')::pg_catalog.text;

-- name: CanCountLocks :one
-- On Citus the workers do the writing.
SELECT (pg_catalog.current_setting('citus.version', true) IS NULL AND pg_catalog.has_table_privilege('pg_catalog.pg_locks', 'SELECT')
    AND pg_catalog.has_function_privilege('pg_catalog.pg_lock_status()', 'EXECUTE'))::pg_catalog.text;

-- name: CountLocks :one
-- A savepoint that has written holds a lock on its own transaction id until it ends. Advisory locks count too, and
-- a table's unless any statement would take them. A write to a foreign table takes no id, so after one there is no answer.
SELECT (CASE WHEN pg_catalog.bool_or(f.ftrelid IS NOT NULL) THEN ''
    ELSE (pg_catalog.count(*) FILTER (WHERE l.locktype OPERATOR(pg_catalog.=) 'advisory'
        OR l.mode OPERATOR(pg_catalog.<>) ALL ('{AccessShareLock,RowShareLock,RowExclusiveLock}')))::pg_catalog.text END)::pg_catalog.text
FROM pg_catalog.pg_locks l LEFT JOIN pg_catalog.pg_foreign_table f
    ON f.ftrelid OPERATOR(pg_catalog.=) l.relation AND l.mode OPERATOR(pg_catalog.=) 'RowExclusiveLock'
WHERE l.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND l.mode OPERATOR(pg_catalog.<>) 'SIReadLock';

-- name: HasWritten :one
-- A write keeps its lock on the table until it commits or is rolled back. A read, FOR UPDATE too, takes a weaker one.
SELECT pg_catalog.count(*) OPERATOR(pg_catalog.>) 0
FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid OPERATOR(pg_catalog.=) l.relation
WHERE l.pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND l.mode OPERATOR(pg_catalog.=) ANY ('{RowExclusiveLock,AccessExclusiveLock}')
    AND c.relkind OPERATOR(pg_catalog.=) ANY ('{r,p,f,v,m}') AND c.relnamespace OPERATOR(pg_catalog.<>) 'pgidem'::pg_catalog.regnamespace::pg_catalog.oid;

-- name: ShowSetting :one
SELECT coalesce(pg_catalog.current_setting($1::pg_catalog.text, true), '')::pg_catalog.text;

-- name: SetLocal :exec
SELECT pg_catalog.set_config($1::pg_catalog.text, $2::pg_catalog.text, true);

-- name: RaiseDurability :exec
-- It sets synchronous_commit, unless that is stricter already.
SELECT pg_catalog.set_config('synchronous_commit', $1::pg_catalog.text, true)
FROM (SELECT '{off,local,remote_write,on,remote_apply}'::pg_catalog.text[] AS levels) l
WHERE pg_catalog.array_position(levels, $1::pg_catalog.text) OPERATOR(pg_catalog.>)
    pg_catalog.array_position(levels, pg_catalog.current_setting('synchronous_commit'));

-- name: HasDeferrableTriggers :one
-- It goes by pg_depend for its index. Postgres's own triggers, for foreign keys, do not count: they heed no setting.
SELECT (pg_catalog.count(*) OPERATOR(pg_catalog.>) 0)::pg_catalog.text FROM pg_catalog.pg_depend d
WHERE d.refclassid OPERATOR(pg_catalog.=) 'pg_catalog.pg_trigger'::pg_catalog.regclass::pg_catalog.oid
    AND (SELECT t.tgdeferrable AND NOT t.tgisinternal FROM pg_catalog.pg_trigger t WHERE t.oid OPERATOR(pg_catalog.=) d.refobjid);

-- name: CheckNow :exec
SET CONSTRAINTS ALL IMMEDIATE;

-- name: CheckLater :exec
SET CONSTRAINTS ALL DEFERRED;

-- name: InitiallyImmediate :one
-- It lists the deferrable constraints that SET CONSTRAINTS can name here. A name stands for all that have it in a schema.
SELECT coalesce(pg_catalog.string_agg(c.name, ', '), '')::pg_catalog.text FROM (
    SELECT pg_catalog.format('%s.%I', connamespace::pg_catalog.regnamespace, conname) AS name
    FROM pg_catalog.pg_constraint WHERE condeferrable GROUP BY connamespace, conname
    HAVING NOT pg_catalog.bool_or(condeferred) AND pg_catalog.has_schema_privilege(connamespace, 'USAGE')
        AND NOT pg_catalog.pg_is_other_temp_schema(connamespace)) c;

-- name: WhichDatabase :one
-- A standby or a copy has its primary's identifier, but not its time of start.
SELECT (pg_catalog.current_database()::pg_catalog.text OPERATOR(pg_catalog.||)
    EXTRACT(epoch FROM pg_catalog.pg_postmaster_start_time())::pg_catalog.text)::pg_catalog.text;

-- name: HonourReadOnly :exec
SELECT pg_catalog.set_config('transaction_read_only', 'on', true) WHERE pg_catalog.current_setting('default_transaction_read_only')::boolean;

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

-- name: PurgeBatch :one
-- JSON spells a time the same way whatever DateStyle says.
SELECT deleted::bigint, (pg_catalog.to_json(coalesce(reached, '-infinity')) OPERATOR(pg_catalog.#>>) '{}')::pg_catalog.text AS reached
FROM pgidem.purge_batch($1::integer, $2::pg_catalog.text::pg_catalog.timestamptz);

-- name: SchemaVersion :one
SELECT pgidem.schema_version()::integer;

-- Code generated from 00002_pgidem.sql by go generate. DO NOT EDIT.
-- Run it in one transaction.

-- Nothing here depends on search_path. A routine either sets its own or, where that
-- would keep it from being inlined or from committing, names everything in full.
-- The functions of schema 1 call no new ones, so that its programs need no new grant.

-- lock_keys takes the table's exclusive lock without making requests queue for long.
CREATE PROCEDURE pgidem.lock_keys()
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
SET lock_timeout = '1min'
AS $$
DECLARE
    v_deadline timestamptz := clock_timestamp() + interval '1 minute';
    v_patience integer := 50;
    v_holders  text[];
    v_pids     integer[];
BEGIN
    -- This holds up no request, and makes autovacuum give way.
    LOCK pgidem.keys IN SHARE UPDATE EXCLUSIVE MODE;
    LOOP
        -- Outlast the transactions that use the table now, without queueing for it.
        v_holders := NULL;
        LOOP
            SELECT array_agg(virtualtransaction), array_agg(pid) INTO v_holders, v_pids
            FROM pg_locks
            WHERE relation = 'pgidem.keys'::regclass AND granted AND pid IS DISTINCT FROM pg_backend_pid()
              AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
              AND (v_holders IS NULL OR virtualtransaction = ANY (v_holders));
            IF clock_timestamp() > v_deadline THEN
                RAISE 'pgidem: pgidem.keys was never free for a minute; it is in use by the backends %', v_pids
                    USING ERRCODE = 'lock_not_available', HINT = 'Run this again once their transactions have ended.';
            END IF;
            EXIT WHEN v_holders IS NULL;
            PERFORM pg_sleep(0.02);
        END LOOP;

        BEGIN
            PERFORM set_config('lock_timeout', v_patience::text, true);
            LOCK pgidem.keys;
            RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            -- Slow requests that overlap never leave a gap as short as the first try.
            PERFORM pg_sleep(v_patience / 500.0);
            v_patience := least(2 * v_patience, 2000);
        END;
    END LOOP;
END
$$;

DO $$
DECLARE
    v_table pg_catalog.regclass;
BEGIN
    CALL pgidem.lock_keys();
    -- A key expires at expires_at less slack. A claim sets expires_at up to a second late,
    -- so that short work completes without moving it: a HOT update, which writes to no index.
    ALTER TABLE pgidem.keys ADD COLUMN slack interval;

    -- A TOAST table follows its table's options only while it has none of its own.
    FOR v_table IN
        SELECT coalesce(t.relid, 'pgidem.keys') FROM (SELECT) one
        LEFT JOIN pg_catalog.pg_partition_tree('pgidem.keys') t ON t.isleaf
    LOOP
        EXECUTE pg_catalog.format('ALTER TABLE %s SET (
            toast.autovacuum_vacuum_scale_factor = 0.02, toast.autovacuum_vacuum_threshold = 5000,
            toast.autovacuum_vacuum_cost_limit = 2000, toast.vacuum_truncate = false)', v_table);
    END LOOP;
END
$$;

CREATE OR REPLACE FUNCTION pgidem.schema_version() RETURNS integer
LANGUAGE sql STABLE AS 'SELECT 2';

ALTER FUNCTION pgidem.key_id(pg_catalog.text, pg_catalog.text) SET search_path = pg_catalog, pg_temp;

CREATE OR REPLACE FUNCTION pgidem.limit_idle(milliseconds integer) RETURNS pg_catalog.text
LANGUAGE sql AS $$
    SELECT CASE
        WHEN milliseconds OPERATOR(pg_catalog.>) 0 AND (
            pg_catalog.current_setting('idle_in_transaction_session_timeout') OPERATOR(pg_catalog.=) '0'
            OR pg_catalog.current_setting('idle_in_transaction_session_timeout')::interval
                OPERATOR(pg_catalog.>) (milliseconds OPERATOR(pg_catalog.*) interval '1 ms'))
        THEN pg_catalog.set_config('idle_in_transaction_session_timeout', milliseconds::pg_catalog.text, true)
    END
$$;

-- may_write is the first step of claim, as one expression for a plain INSERT.
CREATE FUNCTION pgidem.may_write(p_lock bigint, p_idle_ms integer) RETURNS boolean
LANGUAGE sql AS $$
    SELECT CASE
        WHEN p_idle_ms OPERATOR(pg_catalog.>) 0
        -- Either way the lock is tried, and only after limit_idle has run.
        THEN pg_catalog.pg_try_advisory_xact_lock(CASE WHEN pgidem.limit_idle(p_idle_ms) IS NULL THEN p_lock ELSE p_lock END)
        WHEN pg_catalog.set_config('pgidem.locks',
            (pg_catalog.concat('0', pg_catalog.current_setting('pgidem.locks', true))::integer OPERATOR(pg_catalog.+) 1)::pg_catalog.text,
            true)::integer OPERATOR(pg_catalog.>) 32
        THEN true
        ELSE pg_catalog.pg_try_advisory_xact_lock(p_lock)
    END
$$;

-- readable turns UTF-8 into text, with escapes where the database may lack a character.
CREATE FUNCTION pgidem.readable(utf8 pg_catalog.bytea) RETURNS pg_catalog.text
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN pg_catalog.getdatabaseencoding() OPERATOR(pg_catalog.=) 'UTF8'
        THEN pg_catalog.convert_from(utf8, 'UTF8') ELSE pg_catalog.encode(utf8, 'escape') END
$$;

-- claim decides what one attempt does with its key. The primary key gives the
-- guarantee: only the transaction that inserted the row hears 'claimed'. The
-- advisory lock only spares the others from waiting on that insert.
CREATE OR REPLACE FUNCTION pgidem.claim(
    p_scope pg_catalog.text, p_id pg_catalog.uuid, p_lock bigint, p_operation pg_catalog.text, p_key pg_catalog.text,
    p_fingerprint pg_catalog.bytea, p_ttl interval, p_idle_ms integer,
    OUT outcome pg_catalog.text, OUT result pg_catalog.bytea,
    OUT created_at pg_catalog.timestamptz, OUT expires_at pg_catalog.timestamptz)
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
-- A plan cached while the table was empty would go on scanning it as it fills.
SET enable_seqscan = off
AS $$
-- PL/pgSQL sets up each expression that it reaches anew in every transaction, so
-- the way to 'claimed' has as few as it can.
DECLARE
    v_may_write   boolean;
    v_locks       integer;
    v_rounds      integer;
    v_fingerprint bytea;
    v_ignored     text;
BEGIN
    IF p_idle_ms > 0 THEN
        -- Only a claim that opens its transaction comes with a timeout.
        v_ignored := pgidem.limit_idle(p_idle_ms);
        v_may_write := pg_try_advisory_xact_lock(p_lock);
    ELSIF p_lock IS NULL THEN
        v_may_write := true;
    ELSE
        -- All connections share one lock table, so a transaction takes only so
        -- many locks. Past that it goes straight to the primary key, and may wait
        -- there. A rollback undoes the count together with the lock.
        v_locks := set_config('pgidem.locks',
            (concat('0', current_setting('pgidem.locks', true))::integer + 1)::text, true);
        v_may_write := CASE WHEN v_locks > 32 THEN true ELSE pg_try_advisory_xact_lock(p_lock) END;
    END IF;

    LOOP
        -- Insert before reading. Under SERIALIZABLE a read would take a predicate
        -- lock that aborts unrelated keys. If the snapshot is too old to see the
        -- conflicting row, this raises 40001 before any work has run.
        IF v_may_write THEN
            INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, created_at, expires_at)
            VALUES (p_scope, p_id, p_operation, p_key, p_fingerprint, transaction_timestamp(), clock_timestamp() + p_ttl)
            ON CONFLICT (scope, id) DO NOTHING;
            IF FOUND THEN
                outcome := 'claimed';
                RETURN;
            END IF;
        END IF;

        -- A statement of its own, so that under READ COMMITTED its snapshot is
        -- newer than the lock. It runs without the lock too: the holder may be
        -- just another replay.
        SELECT k.fingerprint, k.result, k.created_at, k.expires_at - coalesce(k.slack, '0')
        INTO v_fingerprint, result, created_at, expires_at
        FROM pgidem.keys k WHERE k.scope = p_scope AND k.id = p_id
        -- An old snapshot can show a purged row beside this transaction's own.
        ORDER BY k.created_at = transaction_timestamp() DESC, k.created_at DESC;

        outcome := CASE
            -- Advisory locks are re-entrant, so only the row shows that the
            -- attempt in flight is this transaction's own.
            WHEN result IS NULL AND created_at = transaction_timestamp() THEN 'reentered'
            WHEN expires_at > clock_timestamp() THEN CASE
                WHEN v_fingerprint <> '' AND v_fingerprint <> p_fingerprint THEN 'mismatch'
                WHEN result <> '' THEN 'replayed'
                ELSE 'no_result'
            END
            WHEN NOT v_may_write THEN 'in_flight'
        END;
        EXIT WHEN outcome IS NOT NULL;

        -- The row has expired, or a purge has just taken it. created_at spares
        -- a new row from a caller without the lock.
        DELETE FROM pgidem.keys k
        WHERE k.scope = p_scope AND k.id = p_id AND k.created_at = claim.created_at;

        v_rounds := coalesce(v_rounds, 0) + 1;
        IF v_rounds = 10 THEN
            RAISE 'pgidem: the row of this key can be neither read nor replaced'
                USING HINT = 'Check pgidem.keys for row security policies and triggers.';
        END IF;
    END LOOP;

    IF outcome <> 'replayed' THEN
        result := NULL;
    END IF;
END
$$;

-- complete stores the result in the row that this transaction claimed, and returns
-- the time from which the TTL counts. If there is no such row it raises, so that a
-- COMMIT pipelined behind it does not run.
CREATE OR REPLACE FUNCTION pgidem.complete(p_scope pg_catalog.text, p_id pg_catalog.uuid, p_result pg_catalog.bytea, p_ttl interval)
RETURNS pg_catalog.timestamptz
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    -- A variable, because Citus allows only immutable calls in DO UPDATE.
    v_began   timestamptz := transaction_timestamp();
    v_now     timestamptz := clock_timestamp();
    v_claimed boolean;
BEGIN
    -- An upsert finds the row with no plan that could be a scan, and without the
    -- predicate lock that an UPDATE takes under SERIALIZABLE. No real key is empty,
    -- so an empty one shows an insert.
    INSERT INTO pgidem.keys AS k (scope, id, operation, key, fingerprint, result, created_at, expires_at)
    VALUES (p_scope, p_id, '', '', '', p_result, v_now, v_now + p_ttl)
    ON CONFLICT (scope, id) DO UPDATE
    SET result = excluded.result, created_at = excluded.created_at,
        expires_at = greatest(k.expires_at, excluded.expires_at), slack = greatest(k.expires_at - excluded.expires_at, '0')
    WHERE k.result IS NULL AND k.created_at = v_began
    RETURNING k.key <> '' INTO v_claimed;

    IF v_claimed IS NOT TRUE THEN
        RAISE 'pgidem: the claim is gone: the work ended the transaction or removed its own key';
    END IF;
    RETURN v_now;
END
$$;

-- limit_wait ends the next wait for a lock at the deadline, if there is one, unless
-- the caller's own lock_timeout ends it sooner. It returns true.
CREATE FUNCTION pgidem.limit_wait(p_deadline pg_catalog.timestamptz, p_callers pg_catalog.text) RETURNS boolean
LANGUAGE sql
SET search_path = pg_catalog, pg_temp
AS $$
    SELECT p_deadline IS NULL OR set_config('lock_timeout', ceil(1000 * extract(epoch FROM least(
        greatest(p_deadline - clock_timestamp(), '10 ms'), nullif(p_callers::interval, '0'), '24 days')))::text, true) <> ''
$$;

-- share_lock_timeout gives this transaction's lock_timeout to the workers of Citus,
-- which is where its statements wait.
CREATE FUNCTION pgidem.share_lock_timeout() RETURNS void
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    v_callers text := current_setting('citus.propagate_set_commands', true);
BEGIN
    IF v_callers IS NOT NULL THEN
        PERFORM set_config('citus.propagate_set_commands', 'local', true);
        EXECUTE format('SET LOCAL lock_timeout = %L', current_setting('lock_timeout'));
        PERFORM set_config('citus.propagate_set_commands', v_callers, true);
    END IF;
END
$$;

-- claim_within is claim, but fails with 55P03 after waiting that long on the primary key,
-- unless p_wait is NULL.
CREATE FUNCTION pgidem.claim_within(
    p_scope pg_catalog.text, p_id pg_catalog.uuid, p_lock bigint, p_operation pg_catalog.text, p_key pg_catalog.text,
    p_fingerprint pg_catalog.bytea, p_ttl interval, p_idle_ms integer, p_wait interval,
    OUT outcome pg_catalog.text, OUT result pg_catalog.bytea,
    OUT created_at pg_catalog.timestamptz, OUT expires_at pg_catalog.timestamptz)
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    v_callers text := current_setting('lock_timeout');
BEGIN
    PERFORM pgidem.limit_wait(clock_timestamp() + p_wait, v_callers), pgidem.share_lock_timeout() WHERE p_wait IS NOT NULL;
    SELECT * INTO outcome, result, created_at, expires_at
    FROM pgidem.claim(p_scope, p_id, p_lock, p_operation, p_key, p_fingerprint, p_ttl, p_idle_ms);
    PERFORM set_config('lock_timeout', v_callers, true), pgidem.share_lock_timeout() WHERE p_wait IS NOT NULL;
END
$$;

-- claim_batch claims many keys, and returns claim's answer for each item, counted from
-- 1, that had a row. Items past the first p_distinct repeat a key with another
-- fingerprint. It takes no advisory locks, so it waits for attempts in flight: for p_wait
-- in all, if that is not NULL. Batches that give their keys in one order cannot deadlock.
CREATE FUNCTION pgidem.claim_batch(
    p_scopes pg_catalog.text[], p_ids pg_catalog.uuid[], p_operations pg_catalog.bytea[], p_keys pg_catalog.bytea[],
    p_fingerprints pg_catalog.bytea[], p_distinct integer, p_ttl interval, p_wait interval,
    OUT item bigint, OUT outcome pg_catalog.text, OUT result pg_catalog.bytea,
    OUT created_at pg_catalog.timestamptz, OUT expires_at pg_catalog.timestamptz)
RETURNS SETOF record
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    v_callers  text := current_setting('lock_timeout');
    v_deadline timestamptz := clock_timestamp() + p_wait;
    v_began    timestamptz := transaction_timestamp();
    v_expires  timestamptz := clock_timestamp() + p_ttl;
    v_scopes   text[];
    v_ids      uuid[];
    v_new      record;
    v_item     record;
    v_first    integer;
    v_last     integer;
    v_citus    boolean := current_setting('citus.version', true) IS NOT NULL;
BEGIN
    -- One round, but on Citus one for each scope: it writes to shards in no order.
    FOR v_first, v_last IN
        SELECT 1, p_distinct WHERE NOT v_citus
        UNION ALL
        SELECT min(n), max(n) FROM unnest(p_scopes[:p_distinct]) WITH ORDINALITY s (scope, n) WHERE v_citus GROUP BY scope
        ORDER BY 1
    LOOP
        PERFORM pgidem.limit_wait(v_deadline, v_callers), pgidem.share_lock_timeout() WHERE p_wait IS NOT NULL;
        -- The update changes nothing, but locks each row that is there in its turn. Taking
        -- over the expired ones afterwards then waits for nobody, so it cannot deadlock.
        WITH inserted AS (
            INSERT INTO pgidem.keys AS k (scope, id, operation, key, fingerprint, created_at, expires_at)
            SELECT i.scope, i.id, pgidem.readable(i.operation), pgidem.readable(i.key), i.fingerprint, v_began, v_expires
            FROM unnest(p_scopes[v_first:v_last], p_ids[v_first:v_last], p_operations[v_first:v_last],
                p_keys[v_first:v_last], p_fingerprints[v_first:v_last]) i (scope, id, operation, key, fingerprint)
            WHERE v_deadline IS NULL OR pgidem.limit_wait(v_deadline, v_callers)
            ON CONFLICT (scope, id) DO UPDATE SET result = NULL WHERE false
            RETURNING k.scope, k.id)
        SELECT array_agg(scope) AS scopes, array_agg(id) AS ids INTO v_new FROM inserted;
        v_scopes := v_scopes || v_new.scopes;
        v_ids := v_ids || v_new.ids;
    END LOOP;
    PERFORM set_config('lock_timeout', v_callers, true), pgidem.share_lock_timeout() WHERE p_wait IS NOT NULL;
    IF cardinality(v_ids) = p_distinct THEN
        RETURN;
    END IF;

    FOR v_item IN
        SELECT * FROM unnest(p_scopes, p_ids, p_operations, p_keys, p_fingerprints)
            WITH ORDINALITY i (scope, id, operation, key, fingerprint, item)
        WHERE (i.scope, i.id) NOT IN (SELECT * FROM unnest(v_scopes, v_ids))
    LOOP
        RETURN QUERY SELECT v_item.item, c.* FROM pgidem.claim(v_item.scope, v_item.id, NULL,
            pgidem.readable(v_item.operation), pgidem.readable(v_item.key), v_item.fingerprint, p_ttl, 0) c;
    END LOOP;
END
$$;

-- purge_batch deletes up to batch_size expired rows, oldest first, passing over
-- those that a request or another purge has locked. Giving reached to the next
-- call as resume_at saves it from walking the index entries just deleted. target
-- aims it at one partition or shard.
CREATE OR REPLACE FUNCTION pgidem.purge_batch(
    batch_size integer DEFAULT 1000,
    resume_at pg_catalog.timestamptz DEFAULT NULL,
    target pg_catalog.regclass DEFAULT NULL,
    OUT deleted bigint, OUT reached pg_catalog.timestamptz)
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
-- Whatever the statistics say, only an ordered index scan stops after one batch.
SET enable_seqscan = off
SET enable_bitmapscan = off
SET jit = off
AS $$
DECLARE
    v_table       text := coalesce(target::text, 'pgidem.keys');
    v_from        timestamptz := coalesce(resume_at, '-infinity');
    v_now         timestamptz := clock_timestamp();
    v_distributed boolean := false;
    v_batch       record;
    v_deleted     bigint;
    v_passed      uuid[] := '{}';
    v_gone        uuid[];
BEGIN
    IF batch_size IS NULL OR batch_size < 1 THEN
        RAISE 'pgidem: batch_size must be at least 1' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    deleted := 0;
    IF to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL THEN
        v_distributed := EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = v_table::regclass);
    END IF;

    -- Citus locks rows on one shard at a time. So find the rows first, delete them
    -- a scope at a time, and look for others in place of those that were locked.
    WHILE v_distributed AND deleted < batch_size LOOP
        FOR v_batch IN
            SELECT scope, array_agg(id) AS ids, max(expires_at) AS reached
            FROM (SELECT k.scope, k.id, k.expires_at FROM pgidem.keys k
                  WHERE k.expires_at BETWEEN v_from AND v_now AND k.id <> ALL (v_passed)
                  ORDER BY k.expires_at LIMIT batch_size - deleted) oldest
            GROUP BY scope
        LOOP
            WITH gone AS (
                DELETE FROM pgidem.keys WHERE scope = v_batch.scope AND id = ANY (ARRAY(
                    SELECT id FROM pgidem.keys
                    WHERE scope = v_batch.scope AND id = ANY (v_batch.ids) AND expires_at <= v_now
                    FOR UPDATE SKIP LOCKED))
                RETURNING id)
            SELECT coalesce(array_agg(id), '{}') INTO v_gone FROM gone;
            v_passed := v_passed || ARRAY(SELECT unnest(v_batch.ids) EXCEPT SELECT unnest(v_gone));
            deleted := deleted + cardinality(v_gone);
            reached := greatest(reached, v_batch.reached);
        END LOOP;
        EXIT WHEN NOT FOUND;
    END LOOP;
    IF v_distributed THEN
        RETURN;
    END IF;

    -- An array of ctids is the fastest way back to the rows. Partitions share ctids,
    -- so each has an array of its own.
    FOR v_batch IN EXECUTE format($sql$
        SELECT tableoid, array_agg(ctid) AS ctids, max(expires_at) AS reached
        FROM (SELECT tableoid, ctid, expires_at FROM %s
              WHERE expires_at BETWEEN $1 AND $2
              ORDER BY expires_at LIMIT $3
              FOR UPDATE SKIP LOCKED) locked
        GROUP BY tableoid
    $sql$, v_table) USING v_from, v_now, batch_size
    LOOP
        EXECUTE format('DELETE FROM %s WHERE tableoid = $1 AND ctid = ANY ($2)', v_table)
        USING v_batch.tableoid, v_batch.ctids;
        GET DIAGNOSTICS v_deleted = ROW_COUNT;
        deleted := deleted + v_deleted;
        reached := greatest(reached, v_batch.reached);
    END LOOP;
END
$$;

-- purge deletes all expired rows, a transaction to a batch. It commits, so it
-- must be called on its own, outside any transaction.
CREATE OR REPLACE PROCEDURE pgidem.purge(batch_size integer DEFAULT 1000)
LANGUAGE plpgsql AS $$
DECLARE
    v_deleted bigint;
    v_reached pg_catalog.timestamptz;
BEGIN
    LOOP
        COMMIT;
        -- At a stricter default level, purges would abort each other.
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
        SELECT b.deleted, b.reached INTO v_deleted, v_reached
        FROM pgidem.purge_batch(batch_size, v_reached) b;
        EXIT WHEN v_deleted OPERATOR(pg_catalog.<) batch_size;
    END LOOP;
END
$$;

-- Where EXECUTE is not public, whoever may claim a key may use the new functions too.
DO $$
DECLARE
    v_grantee pg_catalog.text;
BEGIN
    FOR v_grantee IN
        SELECT CASE WHEN a.grantee OPERATOR(pg_catalog.=) 0::pg_catalog.oid THEN 'PUBLIC'
            ELSE a.grantee::pg_catalog.regrole::pg_catalog.text END
        FROM pg_catalog.pg_proc p, pg_catalog.aclexplode(coalesce(p.proacl, pg_catalog.acldefault('f', p.proowner))) a
        WHERE p.oid OPERATOR(pg_catalog.=) 'pgidem.claim'::pg_catalog.regproc::pg_catalog.oid
    LOOP
        EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION pgidem.may_write, pgidem.readable,
            pgidem.limit_wait, pgidem.share_lock_timeout, pgidem.claim_within, pgidem.claim_batch TO %s', v_grantee);
    END LOOP;
END
$$;

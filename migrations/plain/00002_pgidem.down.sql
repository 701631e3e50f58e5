-- Code generated from 00002_pgidem.sql by go generate. DO NOT EDIT.
-- Run it in one transaction.

-- This restores schema 1 and keeps the rows. Without slack, some live a second longer.

-- A function comes first: Citus refuses one after it has altered a table in parallel.
CREATE OR REPLACE FUNCTION pgidem.schema_version() RETURNS integer
LANGUAGE sql STABLE AS 'SELECT 1';

DO $$
DECLARE
    v_table pg_catalog.regclass;
BEGIN
    CALL pgidem.lock_keys();
    ALTER TABLE pgidem.keys DROP COLUMN slack;
    FOR v_table IN
        SELECT coalesce(t.relid, 'pgidem.keys') FROM (SELECT) one
        LEFT JOIN pg_catalog.pg_partition_tree('pgidem.keys') t ON t.isleaf
    LOOP
        EXECUTE pg_catalog.format('ALTER TABLE %s RESET (
            toast.autovacuum_vacuum_threshold, toast.autovacuum_vacuum_cost_limit)', v_table);
    END LOOP;
END
$$;

DROP FUNCTION pgidem.claim_batch;
DROP FUNCTION pgidem.claim_within;
DROP FUNCTION pgidem.share_lock_timeout;
DROP FUNCTION pgidem.limit_wait;
DROP FUNCTION pgidem.readable;
DROP FUNCTION pgidem.may_write;
DROP PROCEDURE pgidem.lock_keys;
ALTER FUNCTION pgidem.key_id RESET search_path;

CREATE OR REPLACE FUNCTION pgidem.limit_idle(milliseconds integer) RETURNS text
LANGUAGE sql AS $$
    SELECT CASE
        WHEN milliseconds > 0
         AND current_setting('idle_in_transaction_session_timeout')::interval
             NOT BETWEEN interval '1 ms' AND milliseconds * interval '1 ms'
        THEN set_config('idle_in_transaction_session_timeout', milliseconds::text, true)
    END
$$;

CREATE OR REPLACE FUNCTION pgidem.claim(
    p_scope text, p_id uuid, p_lock bigint, p_operation text, p_key text,
    p_fingerprint bytea, p_ttl interval, p_idle_ms integer,
    OUT outcome text, OUT result bytea, OUT created_at timestamptz, OUT expires_at timestamptz)
LANGUAGE plpgsql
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
        SELECT k.fingerprint, k.result, k.created_at, k.expires_at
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

CREATE OR REPLACE FUNCTION pgidem.complete(p_scope text, p_id uuid, p_result bytea, p_ttl interval)
RETURNS timestamptz
LANGUAGE plpgsql AS $$
DECLARE
    -- A variable, because Citus allows only immutable calls in DO UPDATE.
    v_began   timestamptz := transaction_timestamp();
    v_now     timestamptz := clock_timestamp();
    v_claimed boolean;
BEGIN
    -- An upsert finds the row without the predicate lock that an UPDATE takes
    -- under SERIALIZABLE. No real key is empty, so an empty one shows an insert.
    INSERT INTO pgidem.keys AS k (scope, id, operation, key, fingerprint, result, created_at, expires_at)
    VALUES (p_scope, p_id, '', '', '', p_result, v_now, v_now + p_ttl)
    ON CONFLICT (scope, id) DO UPDATE
    SET result = excluded.result, created_at = excluded.created_at, expires_at = excluded.expires_at
    WHERE k.result IS NULL AND k.created_at = v_began
    RETURNING k.key <> '' INTO v_claimed;

    IF v_claimed IS NOT TRUE THEN
        RAISE 'pgidem: the claim is gone: the work ended the transaction or removed its own key';
    END IF;
    RETURN v_now;
END
$$;

CREATE OR REPLACE FUNCTION pgidem.purge_batch(
    batch_size integer DEFAULT 1000,
    resume_at timestamptz DEFAULT NULL,
    target regclass DEFAULT NULL,
    OUT deleted bigint, OUT reached timestamptz)
LANGUAGE plpgsql
-- Whatever the statistics say, only an ordered index scan stops after one batch.
SET enable_seqscan = off
SET enable_bitmapscan = off
SET jit = off
AS $$
DECLARE
    v_table   regclass := coalesce(target, 'pgidem.keys');
    v_batch   record;
    v_deleted bigint;
BEGIN
    IF batch_size IS NULL OR batch_size < 1 THEN
        RAISE 'pgidem: batch_size must be at least 1' USING ERRCODE = 'invalid_parameter_value';
    END IF;

    deleted := 0;
    -- An array of ctids is the fastest way back to the rows. Partitions share ctids,
    -- so each has an array of its own.
    FOR v_batch IN EXECUTE format($sql$
        SELECT tableoid, array_agg(ctid) AS ctids, max(expires_at) AS reached
        FROM (SELECT tableoid, ctid, expires_at FROM %s
              WHERE expires_at BETWEEN $1 AND $2
              ORDER BY expires_at LIMIT $3
              FOR UPDATE SKIP LOCKED) locked
        GROUP BY tableoid
    $sql$, v_table) USING coalesce(resume_at, '-infinity'), clock_timestamp(), batch_size
    LOOP
        EXECUTE format('DELETE FROM %s WHERE tableoid = $1 AND ctid = ANY ($2)', v_table)
        USING v_batch.tableoid, v_batch.ctids;
        GET DIAGNOSTICS v_deleted = ROW_COUNT;
        deleted := deleted + v_deleted;
        reached := greatest(reached, v_batch.reached);
    END LOOP;
END
$$;

CREATE OR REPLACE PROCEDURE pgidem.purge(batch_size integer DEFAULT 1000)
LANGUAGE plpgsql AS $$
DECLARE
    v_deleted bigint;
    v_reached timestamptz;
BEGIN
    LOOP
        COMMIT;
        -- At a stricter default level, purges would abort each other.
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
        SELECT b.deleted, b.reached INTO v_deleted, v_reached
        FROM pgidem.purge_batch(batch_size, v_reached) b;
        EXIT WHEN v_deleted < batch_size;
    END LOOP;
END
$$;

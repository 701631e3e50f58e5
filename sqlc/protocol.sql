-- name: Claim :one
SELECT outcome::text, result::bytea, created_at::timestamptz, expires_at::timestamptz
FROM pgidem.claim(@scope::text, @id::uuid, @lock::bigint, @operation::text, @key::text,
                  @fingerprint::bytea, @ttl::interval, @idle_ms::integer);

-- name: Complete :one
SELECT pgidem.complete(@scope::text, @id::uuid, @result::bytea, @ttl::interval)::timestamptz;

-- name: LimitIdle :exec
SELECT pgidem.limit_idle(@idle_ms::integer);

-- name: Savepoint :exec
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

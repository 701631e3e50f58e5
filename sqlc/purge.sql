-- name: PurgeBatch :one
SELECT deleted::bigint, reached::timestamptz
FROM pgidem.purge_batch(@batch_size::integer, sqlc.narg(resume_at)::timestamptz);

-- name: PurgeBatch :one
-- JSON spells a time the same way whatever DateStyle says.
SELECT deleted::bigint, (pg_catalog.to_json(coalesce(reached, '-infinity')) OPERATOR(pg_catalog.#>>) '{}')::pg_catalog.text AS reached
FROM pgidem.purge_batch($1::integer, $2::pg_catalog.text::pg_catalog.timestamptz);

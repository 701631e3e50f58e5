-- name: SchemaVersion :one
SELECT pgidem.schema_version()::integer;

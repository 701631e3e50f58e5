-- Code generated from 00001_pgidem.sql by go generate. DO NOT EDIT.
-- Run it in one transaction.

DROP PROCEDURE pgidem.purge;
DROP FUNCTION pgidem.purge_batch;
DROP FUNCTION pgidem.complete;
DROP FUNCTION pgidem.claim;
DROP FUNCTION pgidem.limit_idle;
DROP FUNCTION pgidem.key_id;
DROP TABLE pgidem.keys;
DROP FUNCTION pgidem.schema_version;

-- The schema stays if it holds anything else, such as goose's version table.
DO $$
BEGIN
    DROP SCHEMA pgidem;
EXCEPTION WHEN dependent_objects_still_exist OR insufficient_privilege THEN
    NULL;
END
$$;

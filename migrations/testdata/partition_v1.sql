-- The recipe for hash partitions that was released with schema 1.
BEGIN;
ALTER TABLE pgidem.keys RENAME TO keys_old;
ALTER INDEX pgidem.keys_pkey RENAME TO keys_old_pkey;
ALTER INDEX pgidem.keys_expires_at_idx RENAME TO keys_old_expires_at_idx;
CREATE TABLE pgidem.keys (LIKE pgidem.keys_old INCLUDING ALL) PARTITION BY HASH (scope);
DO $$
BEGIN
    FOR i IN 0..7 LOOP
        EXECUTE format(
            'CREATE TABLE pgidem.keys_%s PARTITION OF pgidem.keys FOR VALUES WITH (MODULUS 8, REMAINDER %s) WITH (%s)',
            i, i, (SELECT array_to_string(reloptions, ', ') FROM pg_class WHERE oid = 'pgidem.keys_old'::regclass));
    END LOOP;
END
$$;
INSERT INTO pgidem.keys SELECT * FROM pgidem.keys_old;
DROP TABLE pgidem.keys_old;
COMMIT;

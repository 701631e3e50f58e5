-- Rebuilds pgidem.keys as 8 hash partitions. Run it on schema 2, as the owner of the table and of
-- its publications. Calls wait while it copies the rows, so purge first. A call whose snapshot
-- predates it gets a serialization failure for a copied key, and its retry replays.
--
-- It keeps the owner, grants, indexes, constraints, vacuum and TOAST options, tablespace, triggers,
-- row security, comments and REPLICA IDENTITY FULL. Indexes of your own get generated names.
-- It keeps publications, with their column lists and row filters, and sets publish_via_partition_root.
-- It stops if a view or a foreign key refers to the table: drop that first, and create it again.
-- Set security labels and statistics targets again afterwards.
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL row_security = off; -- fail rather than copy only some rows
CALL pgidem.lock_keys();
DO $$
DECLARE
    t pg_class := (SELECT c FROM pg_class c WHERE oid = 'pgidem.keys'::regclass);
    options text := (SELECT string_agg(o, ', ') FROM (SELECT unnest(t.reloptions) UNION ALL
        SELECT 'toast.' || unnest(reloptions) FROM pg_class WHERE oid = t.reltoastrelid) s (o));
    publications name[] := ARRAY(SELECT pubname FROM pg_publication_tables WHERE (schemaname, tablename) = ('pgidem', 'keys'));
    tables text[] := ARRAY(SELECT 'pgidem.keys_' || generate_series(0, 7));
    steps text[];
    step text;
BEGIN
    -- Subscribers know the table by its own name, so changes must be published under it.
    FOR step IN SELECT pubname FROM pg_publication WHERE pubname = ANY (publications) AND NOT pubviaroot LOOP
        IF EXISTS (SELECT FROM pg_publication_tables p JOIN pg_class c ON c.relname = p.tablename AND c.relispartition
                   AND c.relnamespace = quote_ident(p.schemaname)::regnamespace WHERE p.pubname = step) THEN
            RAISE 'publication % has other partitions, and needs publish_via_partition_root', step;
        END IF;
        EXECUTE format('ALTER PUBLICATION %I SET (publish_via_partition_root = true)', step);
    END LOOP;

    -- What LIKE does not copy, as statements for the new table.
    steps := ARRAY(
        SELECT format('GRANT %s %s ON pgidem.keys TO %s %s', privilege_type, columns,
            coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
        FROM (SELECT '', t.relacl UNION ALL SELECT format('(%I)', attname), attacl FROM pg_attribute
              WHERE attrelid = t.oid AND NOT attisdropped) s (columns, acl), aclexplode(acl)
    ) || ARRAY(
        SELECT format('ALTER PUBLICATION %I ADD TABLE pgidem.keys %s %s', p.pubname,
            CASE WHEN to_jsonb(r) ->> 'prattrs' IS NOT NULL THEN translate(to_jsonb(v) ->> 'attnames', '[]', '()') END,
            'WHERE (' || (to_jsonb(v) ->> 'rowfilter') || ')')
        FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid JOIN pg_publication_tables v USING (pubname)
        WHERE r.prrelid = t.oid AND (v.schemaname, v.tablename) = ('pgidem', 'keys')
    ) || ARRAY(
        SELECT format('CREATE POLICY %I ON pgidem.keys AS %s FOR %s TO %s %s %s', policyname, permissive, cmd,
            (SELECT string_agg(quote_ident(r), ', ') FROM unnest(roles) r), 'USING (' || qual || ')', 'WITH CHECK (' || with_check || ')')
        FROM pg_policies WHERE (schemaname, tablename) = ('pgidem', 'keys')
    ) || ARRAY(
        SELECT format('%s; ALTER TABLE pgidem.keys %s TRIGGER %I', pg_get_triggerdef(oid), CASE tgenabled
            WHEN 'D' THEN 'DISABLE' WHEN 'A' THEN 'ENABLE ALWAYS' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE' END, tgname)
        FROM pg_trigger WHERE tgrelid = t.oid AND NOT tgisinternal
    ) || ARRAY(
        SELECT format('ALTER TABLE pgidem.keys ADD CONSTRAINT %I %s', conname, pg_get_constraintdef(oid))
        FROM pg_constraint WHERE conrelid = t.oid AND contype = 'f'
    ) || format('COMMENT ON TABLE pgidem.keys IS %L', obj_description(t.oid, 'pg_class'));

    ALTER TABLE pgidem.keys RENAME TO keys_old;
    ALTER INDEX pgidem.keys_pkey RENAME TO keys_old_pkey;
    ALTER INDEX pgidem.keys_expires_at_idx RENAME TO keys_old_expires_at_idx;
    PERFORM set_config('default_tablespace', coalesce((SELECT spcname FROM pg_tablespace WHERE oid = t.reltablespace), ''), true);
    CREATE TABLE pgidem.keys (LIKE pgidem.keys_old INCLUDING ALL) PARTITION BY HASH (scope);
    FOR i IN 1..cardinality(tables) LOOP
        -- Unlogged during the copy, so that subscribers are not sent rows that they have.
        EXECUTE format('CREATE %s TABLE %s PARTITION OF pgidem.keys FOR VALUES WITH (MODULUS %s, REMAINDER %s) %s',
            CASE WHEN publications <> '{}' THEN 'UNLOGGED' END, tables[i], cardinality(tables), i - 1, 'WITH (' || options || ')');
    END LOOP;
    INSERT INTO pgidem.keys SELECT * FROM pgidem.keys_old;
    DROP TABLE pgidem.keys_old;

    FOREACH step IN ARRAY tables || 'pgidem.keys'::text LOOP
        EXECUTE concat_ws(', ', format('ALTER TABLE %s OWNER TO %s', step, t.relowner::regrole),
            CASE WHEN step <> 'pgidem.keys' THEN 'SET LOGGED' END,
            CASE WHEN t.relreplident = 'f' THEN 'REPLICA IDENTITY FULL' END,
            CASE WHEN t.relrowsecurity THEN 'ENABLE ROW LEVEL SECURITY' END,
            CASE WHEN t.relforcerowsecurity THEN 'FORCE ROW LEVEL SECURITY' END);
        -- Default privileges must not open the new tables to more roles than the old one.
        steps := ARRAY(SELECT format('REVOKE ALL ON %s FROM %s', step, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'))
            FROM pg_class, aclexplode(relacl) WHERE oid = step::regclass AND grantee <> relowner) || steps;
    END LOOP;
    FOREACH step IN ARRAY steps LOOP
        EXECUTE step;
    END LOOP;
END
$$;
COMMIT;

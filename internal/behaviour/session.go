package behaviour

import (
	"context"
	"strings"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// shadows puts in the schema shadow a failing twin of each function, operator and type
// that the library's SQL could mean, and closer matches for the variadic ones.
const shadows = `
CREATE SCHEMA shadow;
DO $$
DECLARE
    twin record;
    body text := 'LANGUAGE plpgsql AS ''BEGIN RAISE ''''a shadow was called''''; END''';
BEGIN
    FOR twin IN SELECT oid, proname, pg_get_function_identity_arguments(oid) AS args, prorettype::regtype AS result FROM pg_proc
        WHERE proname = ANY ('{now,statement_timestamp,clock_timestamp,transaction_timestamp,set_config,current_setting,
            pg_try_advisory_xact_lock,getdatabaseencoding,convert_from,convert_to,encode,decode,sha256,int8send,to_regclass,ceil}')
    LOOP
        EXECUTE format('CREATE FUNCTION shadow.%I(%s) RETURNS %s %s', twin.proname, twin.args, twin.result, body);
    END LOOP;
    FOR twin IN SELECT oid, oprname, oprleft::regtype AS l, oprright::regtype AS r, oprresult::regtype AS result FROM pg_operator
        WHERE oprname = ANY ('{=,<>,<,>,<=,>=,+,-,*,||,#>>}') AND ARRAY[oprleft, oprright]::regtype[]
            <@ '{text,bytea,uuid,int4,int8,numeric,float8,interval,timestamptz,json,text[]}'
    LOOP
        EXECUTE format('CREATE FUNCTION shadow.op%s(%s, %s) RETURNS %s %s', twin.oid, twin.l, twin.r, twin.result, body);
        EXECUTE format('CREATE OPERATOR shadow.%s (FUNCTION = shadow.op%s, LEFTARG = %s, RIGHTARG = %s)', twin.oprname, twin.oid, twin.l, twin.r);
    END LOOP;
    EXECUTE 'CREATE FUNCTION shadow.concat(text, text) RETURNS text ' || body;
    EXECUTE 'CREATE FUNCTION shadow.format(text, regclass) RETURNS text ' || body;
    EXECUTE 'CREATE FUNCTION shadow.to_json(timestamptz) RETURNS json ' || body;
END
$$;
CREATE TYPE shadow.text AS (); CREATE TYPE shadow.bytea AS (); CREATE TYPE shadow.uuid AS (); CREATE TYPE shadow.timestamptz AS ()`

// sessionCases are about what a service may have done to its database or its session.
var sessionCases = map[string]func(*suite){
	"whatever the settings of the database": func(s *suite) {
		alter := "; ALTER DATABASE " + s.pool.Config().ConnConfig.Database + " SET "
		testdb.Exec(s, s.pool, shadows+alter+strings.Join([]string{
			"search_path = shadow, public, pg_catalog", "DateStyle = 'SQL, DMY'", "IntervalStyle = sql_standard",
			"TimeZone = 'Asia/Kolkata'", "bytea_output = escape", "extra_float_digits = -5",
		}, alter))
		s.pool.Reset()
		s.begin = s.entry.Connect(s.T, s.connString)

		first := s.runs(key)
		if age := time.Since(first.CreatedAt).Abs(); age > time.Hour {
			s.Errorf("CreatedAt is %v", first.CreatedAt)
		}
		s.replays(key, first)
		waited, err := s.call(key, s.forbidden, pgidem.WithWait(time.Minute))
		testdb.Is(s, err, nil)
		testdb.Equal(s, "order", waited.Value, first.Value)
		if s.entry.Batches {
			testdb.Equal(s, "batch", s.batch(items(key, named("new")), s.createAll(1)), []string{"replayed 1", "ran 2"})
		}

		for _, value := range []string{"a", "a", "b", "c"} {
			s.runs(named(value), pgidem.WithTTL(time.Nanosecond))
		}
		deleted, err := pgidem.Purge(s.Context(), s.pool, pgidem.WithBatchSize(2))
		testdb.Is(s, err, nil)
		testdb.Equal(s, "deleted", deleted, 3)
		testdb.Exec(s, s.pool, "CALL pgidem.purge()")
		testdb.Exec(s, s.pool, "SELECT pgidem.key_id('a', 'b')")
	},

	"fn sets a role": func(s *suite) {
		role := testdb.Name()
		testdb.Exec(s, s.pool, "CREATE ROLE "+role+"; GRANT ALL ON orders TO "+role)
		s.Cleanup(func() { testdb.Exec(s, s.pool, "DROP OWNED BY "+role+"; DROP ROLE "+role) })
		asRole := func(ctx context.Context, tx Tx) (Order, error) {
			s.set(tx, "role", role)
			return Create(ctx, tx)
		}
		_, err := s.call(key, asRole)
		testdb.Says(s, err, "as the role that fn has set: the role needs USAGE on the schema pgidem and SELECT, INSERT")
		testdb.Rows(s, s.pool, 0, 0)

		testdb.Exec(s, s.pool, strings.ReplaceAll(testdb.Snippet(s, "docs/migrations.md", "GRANT USAGE"), "TO app", "TO "+role))
		first, err := s.call(key, asRole)
		testdb.Must(s, err)
		s.replays(key, first)
	},
}

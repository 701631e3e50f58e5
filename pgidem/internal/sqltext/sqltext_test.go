package sqltext

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func TestEffects(t *testing.T) {
	t.Parallel()
	args := []any{"app.tenant", false, 7}
	for sql, want := range map[string]Effects{
		"": {},
		"SELECT 1 FROM t WHERE path = 'a; delete' FOR UPDATE":                                    {},
		`SELECT "commit", 'it''s; commit', E'\'; commit', $a$ $b$; commit $a$, a$b$ -- ; commit`: {},
		"/* a /* b */ ; commit */ SELECT CASE WHEN a THEN 1 END":                                 {},
		"SELECT 'pg_advisory_lock(1)', pg_advisory_xact_lock(1), pg_advisory_unlock(1)":          {},
		"PREPARE p AS SELECT 1": {},

		"-- name: Close :exec\n  update t SET open = false":           {Writes: true},
		"WITH gone AS (DELETE FROM t RETURNING *) SELECT 1 FROM gone": {Writes: true},
		"WITH old AS (SELECT 1) UPDATE t SET n = 1":                   {Writes: true},
		"SELECT 1; TRUNCATE t":                                        {Writes: true},

		"SELECT $1, '\\';Commit":                       {Refusal: errTransaction},
		"START TRANSACTION":                            {Refusal: errTransaction},
		"ROLLBACK AND CHAIN":                           {Refusal: errTransaction},
		"PREPARE TRANSACTION 'a'":                      {Refusal: errTransaction},
		"SELECT pg_catalog.PG_ADVISORY_LOCK (1)":       {Refusal: errSessionLock},
		"CREATE TEMP TABLE a () ON COMMIT DELETE ROWS": {Refusal: errDeleteRows},

		"NOTIFY jobs":                          {MissedByLocks: true, Notifies: true},
		"SELECT pg_notify('jobs', '')":         {MissedByLocks: true, Notifies: true},
		"SET search_path = a":                  {MissedByLocks: true, SetsSession: true},
		"SET CONSTRAINTS ALL DEFERRED":         {MissedByLocks: true, SetsSession: true, SetsConstraints: true},
		"SELECT set_config('a.b', 'c', false)": {MissedByLocks: true, SetsSession: true},
		"SELECT set_config($1, 'c', $2)":       {MissedByLocks: true, SetsSession: true},

		`SET LOCAL ROLE a; SET LOCAL "App".b TO 1; SET LOCAL TIME ZONE 'UTC'`:                                                {Settings: []string{"role", "App.b", "timezone"}},
		"SELECT set_config($1::text, f(a, b), true), set_config('x.y', $3, $2 OR true)":                                      {Settings: []string{"app.tenant", "x.y"}},
		"SELECT set_config($3, '', true), set_config($9, '', true), set_config(a, '', true), set_config('a' || b, '', true)": {Settings: []string{"", "", "", ""}},

		`CREATE TEMP TABLE IF NOT EXISTS pg_temp."A b" (n int) ON COMMIT DROP`: {Tables: []string{`"A b"`}},
		"CREATE TEMPORARY TABLE A ON COMMIT DROP AS SELECT 1":                  {Tables: []string{"a"}},

		`SAVEPOINT A; ROLLBACK WORK TO SAVEPOINT a; RELEASE "A"`: {Savepoints: []Savepoint{{Make, "a"}, {RollBackTo, "a"}, {Release, "A"}}},
	} {
		var got Effects
		got.Add(sql, args)
		if diff := cmp.Diff(want, got, cmpopts.EquateErrors(), cmpopts.IgnoreFields(got, "Statements")); diff != "" {
			t.Errorf("%s (-want +got):\n%s", sql, diff)
		}
	}
}

func FuzzAdd(f *testing.F) {
	for _, sql := range []string{"'", `e'\`, "/*", "$a$", "set_config(", "set_config(,,)", "set local", "create on commit drop", "release", "\xff;"} {
		f.Add(sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		var effects Effects
		effects.Add(sql, []any{"a"})
		if effects.Statements > len(sql) {
			t.Errorf("%d statements in %q", effects.Statements, sql)
		}
	})
}

package behaviour

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/internal/testdb"
)

// These cases are of what Postgres does at a real commit, which a transaction of the stand-in's does not have.

// deferTrigger has body run for each new order, at the commit.
func (s *dbSuite) deferTrigger(body string) {
	testdb.Exec(s, s.pool, `CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN `+body+`; RETURN NULL; END$$;
		CREATE CONSTRAINT TRIGGER "A late one" AFTER INSERT ON orders INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()`)
}

// orderUnder commits an order in a transaction that has a local setting.
func (s *dbSuite) orderUnder(ctx context.Context, setting string) error {
	return s.inOwnTx(ctx, func(tx Tx) error {
		return errors.Join(exec(ctx, tx, "SET LOCAL "+setting), sent(tx.Int(ctx, insertOrder)))
	})
}

var atCommitCases = map[string]func(*dbSuite){
	"a deferred trigger has the local settings of its transaction, and stays deferred": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "CREATE TABLE audit (id serial, who text)")
		s.deferTrigger("INSERT INTO audit (who) VALUES (current_setting('app.who', true))")
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			testdb.Must(s, errors.Join(s.orderUnder(ctx, "app.who = 'ann'"), s.orderUnder(ctx, "app.who = 'bob'")))
			tx := s.nest(ctx)
			audited, err := tx.Int(ctx, "SELECT count(*) FROM audit")
			testdb.Equal(s, "audited before the third commit", audited, 2)
			return errors.Join(err, tx.Commit(ctx))
		}))
		testdb.Equal(s, "audit", testdb.Value[[]string](s, s.pool, "SELECT array_agg(who ORDER BY id) FROM audit"), []string{"ann", "bob", ""})
	},

	"a deferred trigger that refuses under local settings fails its Commit": func(s *dbSuite) {
		s.deferTrigger("IF current_setting('app.tenant', true) = 'a' THEN RAISE 'unbalanced'; END IF")
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			testdb.Equal(s, "SQLSTATE", SQLState(s.orderUnder(ctx, "app.tenant = 'a'")), "P0001")
			return s.orderUnder(ctx, "app.tenant = 'b'")
		}), nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a deferred trigger does not have the local settings of a later transaction": func(s *dbSuite) {
		s.deferTrigger("IF current_setting('app.tenant', true) IS DISTINCT FROM 'a' THEN RAISE 'unbalanced'; END IF")
		s.refuses("unbalanced", func(ctx context.Context) error { return s.orderUnder(ctx, "app.tenant = 'a'") })
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a deferred trigger has the local settings of its statement, where that is on DB": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "CREATE TABLE audit (id serial, who text)")
		s.deferTrigger("IF current_setting('app.who', true) = 'eve' THEN RAISE 'unbalanced'; END IF; " +
			"INSERT INTO audit (who) VALUES (coalesce(current_setting('app.who', true), ''))")
		orderAs := func(who string) func(context.Context) error {
			return func(ctx context.Context) error {
				return errors.Join(s.insert(ctx), sent(s.Int(ctx, "INSERT INTO orders (item) SELECT set_config('app.who', '"+who+"', true) RETURNING id")))
			}
		}
		testdb.Is(s, s.attempt(orderAs("ann")), nil)
		testdb.Says(s, s.attempt(orderAs("eve")), "unbalanced")
		testdb.Equal(s, "audit", testdb.Value[[]string](s, s.pool, "SELECT array_agg(who ORDER BY id) FROM audit"), []string{"", "ann"})
	},

	"a deferred trigger is not run by a transaction that is beside its own": func(s *dbSuite) {
		s.deferTrigger("IF current_setting('app.tenant', true) = 'a' THEN RAISE 'unbalanced'; END IF")
		beside := func(query string) func(context.Context) error {
			return func(ctx context.Context) error {
				return s.inOwnTx(ctx, func(outer Tx) error {
					testdb.Must(s, exec(ctx, outer, "SET LOCAL app.tenant = 'a';"+insertOrder))
					return s.inOwnTx(ctx, func(inner Tx) error { return exec(ctx, inner, query) })
				})
			}
		}
		testdb.Says(s, s.attempt(beside("SET LOCAL app.tenant = 'b'; TABLE orders")), "unbalanced")
		s.refuses("end the earlier one first", beside("SET LOCAL app.tenant = 'b';"+insertOrder))
		s.refuses("end the earlier one first", beside("SET CONSTRAINTS ALL IMMEDIATE"))
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a deferred trigger is not run by a read-only transaction": func(s *dbSuite) {
		s.deferTrigger("UPDATE orders SET item = 'seen'")
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			testdb.Must(s, s.insert(ctx))
			tx, err := s.Begin(ctx, "", true)
			testdb.Must(s, err)
			return errors.Join(exec(ctx, tx, "SET LOCAL lock_timeout = '1h'"), tx.Commit(ctx))
		}))
		testdb.Equal(s, "item", testdb.Value[string](s, s.pool, "SELECT item FROM orders"), "seen")
	},

	"a trigger that its transaction defers, or that another queues, has the local settings too": func(s *dbSuite) {
		testdb.Exec(s, s.pool, `CREATE TABLE audit (who text); CREATE TABLE seen (who text);
			CREATE FUNCTION copy_who() RETURNS trigger LANGUAGE plpgsql AS
				$$BEGIN EXECUTE format('INSERT INTO %I VALUES (%L)', TG_ARGV[0], current_setting('app.who', true)); RETURN NULL; END$$;
			CREATE CONSTRAINT TRIGGER late AFTER INSERT ON orders DEFERRABLE FOR EACH ROW EXECUTE FUNCTION copy_who('audit');
			CREATE CONSTRAINT TRIGGER late AFTER INSERT ON audit INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION copy_who('seen')`)
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			return s.orderUnder(ctx, "app.who = 'ann'; SET CONSTRAINTS ALL DEFERRED")
		}))
		testdb.Equal(s, "seen", testdb.Value[string](s, s.pool, "SELECT who FROM seen"), "ann")
	},

	"a local setting halfway through a transaction leaves its triggers deferred": func(s *dbSuite) {
		s.deferTrigger("IF (SELECT count(*) FROM orders) <> 2 THEN RAISE 'unbalanced'; END IF")
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			tx := s.nest(ctx)
			return errors.Join(exec(ctx, tx, "SET LOCAL lock_timeout = '1h'"), sent(tx.Int(ctx, insertOrder)), tx.Commit(ctx))
		}), nil)
	},

	"SET CONSTRAINTS IMMEDIATE ends with its transaction, or its statement": func(s *dbSuite) {
		s.deferTrigger("UPDATE orders SET item = (SELECT count(*) FROM orders) WHERE id = NEW.id")
		const checkNow = "SET CONSTRAINTS ALL IMMEDIATE"
		for name, first := range map[string]func(context.Context) error{
			"in a transaction": func(ctx context.Context) error {
				return s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, checkNow) })
			},
			"on DB": func(ctx context.Context) error { return sent(s.Int(ctx, checkNow)) },
		} {
			testdb.Exec(s, s.pool, "TRUNCATE orders")
			testdb.Must(s, s.attempt(func(ctx context.Context) error {
				return errors.Join(first(ctx), s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, insertOrder+";"+insertOrder) }))
			}))
			testdb.Equal(s, name, testdb.Value[[]string](s, s.pool, "SELECT array_agg(item) FROM orders"), []string{"2", "2"})
		}
	},

	"a constraint that is initially immediate is so again after a transaction": func(s *dbSuite) {
		testdb.Exec(s, s.pool, `ALTER TABLE orders ADD CONSTRAINT "One of ""each""; $1" UNIQUE (item) DEFERRABLE; `+insertOrder)
		s.deferTrigger("NULL")
		testdb.Exec(s, s.pool, "CREATE SCHEMA private; CREATE TABLE private.seats (n int UNIQUE DEFERRABLE)") // which that role cannot name
		for _, first := range []string{"SET CONSTRAINTS ALL DEFERRED", "SET LOCAL ROLE pg_monitor"} {
			testdb.Is(s, s.attempt(func(ctx context.Context) error {
				testdb.Is(s, s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, first) }), nil)
				_ = s.inOwnTx(ctx, func(tx Tx) error {
					testdb.Equal(s, "SQLSTATE after "+first, SQLState(exec(ctx, tx, insertOrder)), "23505")
					return errWork
				})
				return nil
			}), nil)
		}
		testdb.Rows(s, s.pool, 1, 2)
	},

	"a constraint that its transaction defers is checked at that Commit": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE; "+insertOrder)
		s.deferTrigger("NULL")
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			deferring := func(statements ...string) error {
				return s.inOwnTx(ctx, func(tx Tx) error {
					testdb.Is(s, exec(ctx, tx, "SET CONSTRAINTS ALL DEFERRED"), nil)
					for _, statement := range statements {
						testdb.Is(s, exec(ctx, tx, statement), nil)
					}
					return nil
				})
			}
			testdb.Equal(s, "SQLSTATE", SQLState(deferring(insertOrder)), "23505")
			return deferring("SET LOCAL app.who = 'ann'", insertOrder, "DELETE FROM orders WHERE id = 1")
		}), nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"the commit is as durable as any transaction has asked for": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "CREATE TABLE commits (level text)")
		testdb.Exec(s, s.pool, `CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS
			$$BEGIN INSERT INTO commits VALUES (current_setting('synchronous_commit')); RETURN NULL; END$$;
			CREATE CONSTRAINT TRIGGER late AFTER INSERT ON orders INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.item = 'last') EXECUTE FUNCTION late()`)
		usual := testdb.Value[string](s, s.pool, "SHOW synchronous_commit")
		for want, levels := range map[string][]string{usual: {"off"}, "remote_apply": {"off", "remote_apply", "local"}} {
			testdb.Must(s, s.attempt(func(ctx context.Context) error {
				for _, level := range levels {
					testdb.Must(s, s.orderUnder(ctx, "synchronous_commit = "+level))
				}
				return sent(s.Int(ctx, "INSERT INTO orders (item) VALUES ('last') RETURNING id"))
			}))
			testdb.Equal(s, fmt.Sprint("after ", levels), testdb.Value[string](s, s.pool, "DELETE FROM commits RETURNING level"), want)
		}
	},
}

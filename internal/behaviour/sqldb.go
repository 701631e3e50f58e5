package behaviour

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// These cases are of what a *sql.DB has, and a pgx pool has not.

func (s *driverSuite) standIn() *sql.DB {
	db := idemsql.NewDB(s.db)
	s.Cleanup(func() {
		testdb.Eventually(s, "all connections are released", func() bool { return s.db.Stats().InUse == 0 })
		testdb.Is(s, db.Close(), nil)
	})
	return db
}

func (s *driverSuite) serve(fn func(context.Context) error) error {
	return Serve(s.Context(), idemhttp.MiddlewareSQL, s.db, fn)
}

func (s *driverSuite) begin(ctx context.Context, db *sql.DB) *sql.Tx {
	s.Helper()
	tx, err := db.BeginTx(ctx, nil)
	testdb.Must(s, err)
	return tx
}

func errOf[T any](_ T, err error) error { return err }

type panicking struct{}

func (panicking) Value() (driver.Value, error) { panic("no value") }

type reading struct{ io.Reader }

func (r reading) Value() (driver.Value, error) {
	text, err := io.ReadAll(r)
	return string(text), err
}

var sqlDBCases = map[string]func(*driverSuite){
	"RowsAffected does not wait for a statement that waits for the attempt": func(s *driverSuite) {
		const update = "UPDATE orders SET item = 'coffee'"
		testdb.Exec(s, s.admin, insertOrder)
		db := s.standIn()
		var other <-chan error
		testdb.Must(s, s.serve(func(ctx context.Context) error {
			result, err := db.ExecContext(ctx, update)
			testdb.Must(s, err)
			other = aside(func() error { return errOf(db.ExecContext(s.Context(), "SET lock_timeout = '10s'; "+update)) })
			testdb.AwaitBlocked(s, s.admin)
			affected, err := result.RowsAffected()
			testdb.Equal(s, "rows affected", affected, 1)
			return err
		}))
		testdb.Is(s, <-other, nil)
	},

	"Ping takes no second connection": func(s *driverSuite) {
		db := s.standIn()
		s.db.SetMaxOpenConns(1)
		testdb.Is(s, s.serve(db.PingContext), nil)
	},

	"an argument panics": func(s *driverSuite) {
		s.db.SetMaxOpenConns(2) // so no panic may cost a connection or a place
		db := idemsql.NewDB(s.db)
		const query = "SELECT $1::text"
		for name, row := range map[string]func(context.Context) error{
			"DB": func(ctx context.Context) error { return db.QueryRowContext(ctx, query, panicking{}).Scan(new(string)) },
			"Tx": func(ctx context.Context) error {
				return idemsql.Tx(ctx).QueryRowContext(ctx, query, panicking{}).Scan(new(string))
			},
		} {
			func() {
				defer func() { testdb.Equal(s, "the panic through "+name, recover(), "no value") }()
				s.Log(s.serve(func(ctx context.Context) error { return errors.Join(errOf(db.ExecContext(ctx, insertOrder)), row(ctx)) }))
			}()
		}
		testdb.Is(s, s.serve(func(ctx context.Context) error { return errOf(db.ExecContext(ctx, insertOrder)) }), nil)
		testdb.Rows(s, s.admin, 1, 1)
	},

	"an argument panics in Do": func(s *driverSuite) {
		db := idemsql.NewDB(s.db)
		func() {
			defer func() { testdb.Equal(s, "the panic", recover(), "no value") }()
			tx := s.begin(s.Context(), db)
			defer tx.Rollback()
			_, _ = idemsql.Do(s.Context(), tx, key, nil, func(ctx context.Context, _ *sql.Tx) (text string, err error) {
				err = db.QueryRowContext(ctx, "SELECT $1::text", panicking{}).Scan(&text)
				return text, err
			})
		}()
		testdb.Eventually(s, "no transaction is left", func() bool {
			return testdb.Value[bool](s, s.admin, "SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND state ~ 'in transaction'")
		})
	},

	"an argument panics in an inner Do": func(s *driverSuite) {
		db := idemsql.NewDB(s.db)
		defer func() {
			testdb.Equal(s, "the panic", recover(), "no value")
			testdb.Eventually(s, "the keys are free", func() bool { return testdb.Locks(s, s.admin) == 0 })
		}()
		_ = s.run("outer", func(ctx context.Context, raw Tx) (Order, error) {
			return Order{}, errOf(idemsql.Do(ctx, raw.(sqlTx).tx, key, nil, func(ctx context.Context, _ *sql.Tx) (int, error) {
				return 0, db.QueryRowContext(ctx, "SELECT $1::text", panicking{}).Err()
			}))
		})
	},

	"an argument is asked for its value once": func(s *driverSuite) {
		db, item := s.standIn(), ""
		testdb.Must(s, s.serve(func(ctx context.Context) error {
			return db.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING item", reading{strings.NewReader("tea")}).Scan(&item)
		}))
		testdb.Equal(s, "item", item, "tea")
	},

	"a goroutine that goes on after fn's panic commits nothing": func(s *driverSuite) {
		for range 5 {
			var left <-chan error
			func() {
				defer func() { testdb.Equal(s, "panic", recover(), "boom") }()
				_ = s.run("k", func(_ context.Context, raw Tx) (Order, error) {
					started := make(chan struct{})
					left = aside(func() (err error) {
						for close(started); err == nil; {
							_, err = raw.(sqlTx).tx.Exec(insertOrder)
						}
						return err
					})
					<-started
					panic("boom")
				})
			}()
			testdb.Is(s, <-left, sql.ErrTxDone)
			testdb.Eventually(s, "the key is free", func() bool { return testdb.Locks(s, s.admin) == 0 })
		}
		testdb.Rows(s, s.admin, 0, 0)
	},

	"a savepoint as text in a transaction of the stand-in's, around a write in Do": func(s *driverSuite) {
		db := s.standIn()
		tx := s.begin(s.Context(), db)
		defer tx.Rollback()
		testdb.Says(s, errOf(idemsql.Do(s.Context(), tx, key, nil, func(ctx context.Context, tx *sql.Tx) (int, error) {
			return 0, errors.Join(errOf(tx.Exec("SAVEPOINT sp")), errOf(db.ExecContext(ctx, insertOrder)), errOf(tx.Exec("ROLLBACK TO sp")))
		})), "also undid a write")
	},

	"a sql.Conn is one session": func(s *driverSuite) {
		const refusal = "sql.Conn is one session"
		db := s.standIn()
		inside, err := db.Conn(s.Context())
		testdb.Must(s, err)
		defer inside.Close()
		outside, err := db.Conn(s.Context())
		testdb.Must(s, err)
		defer outside.Close()
		testdb.Must(s, errOf(outside.ExecContext(s.Context(), "SELECT 1")))
		var late context.Context
		testdb.Must(s, s.serve(func(ctx context.Context) error {
			late = context.WithoutCancel(ctx)
			var orders int
			testdb.Is(s, errOf(inside.ExecContext(ctx, insertOrder)), nil)
			testdb.Is(s, inside.QueryRowContext(s.Context(), "SELECT count(*) FROM orders").Scan(&orders), nil)
			testdb.Equal(s, "orders", orders, 1)
			testdb.Says(s, errOf(inside.ExecContext(pgidem.Detach(ctx), insertOrder)), refusal)
			return nil
		}))
		testdb.Says(s, s.serve(func(ctx context.Context) error { return errOf(outside.ExecContext(ctx, insertOrder)) }), refusal)
		testdb.Says(s, errOf(inside.ExecContext(s.Context(), insertOrder)), refusal)
		testdb.Says(s, errOf(inside.ExecContext(late, insertOrder)), refusal)
		testdb.Rows(s, s.admin, 1, 1)
	},

	"what a sql.Conn has set reaches no other session": func(s *driverSuite) {
		db := s.standIn()
		for beside, want := range map[bool]string{true: "has changed a setting", false: ""} {
			err := s.serve(func(ctx context.Context) error {
				conn, err := db.Conn(ctx)
				testdb.Must(s, err)
				testdb.Must(s, errors.Join(errOf(conn.ExecContext(ctx, "SET app.tenant = 'a'")), errOf(conn.ExecContext(ctx, insertOrder))))
				if beside {
					_, _ = db.ExecContext(ctx, insertOrder)
				}
				_, _ = conn.ExecContext(ctx, "RESET app.tenant")
				return errors.Join(conn.Close(), errOf(db.ExecContext(ctx, insertOrder)))
			})
			if beside {
				testdb.Says(s, err, want)
			} else {
				testdb.Is(s, err, nil)
			}
		}
		testdb.Rows(s, s.admin, 2, 1)
	},

	"a sql.Conn that is discarded takes its session with it": func(s *driverSuite) {
		conn, err := s.standIn().Conn(s.Context())
		testdb.Must(s, err)
		testdb.Must(s, errOf(conn.ExecContext(s.Context(), "SELECT pg_advisory_lock(1)")))
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
		testdb.Eventually(s, "the lock is free", func() bool { return testdb.Locks(s, s.admin) == 0 })
	},

	"a limit on the stand-in becomes the pool's": func(s *driverSuite) {
		const update = "UPDATE orders SET item = 'coffee'"
		testdb.Exec(s, s.admin, insertOrder)
		db := s.standIn()
		db.SetMaxOpenConns(2)
		var others []<-chan error
		testdb.Must(s, s.serve(func(ctx context.Context) error {
			testdb.Must(s, errOf(db.ExecContext(ctx, update)))
			for range 2 {
				others = append(others, aside(func() error { return errOf(db.ExecContext(s.Context(), update)) }))
			}
			testdb.Eventually(s, "both wait", func() bool { return db.Stats().InUse == 2 })
			return errOf(db.ExecContext(ctx, update))
		}))
		testdb.Is(s, errors.Join(<-others[0], <-others[1]), nil)
		testdb.Equal(s, "the pool's limit", s.db.Stats().MaxOpenConnections, 2)
	},

	"a wrapper that cannot ping gets past dead connections": func(s *driverSuite) {
		pool := sql.OpenDB(tenantConnector{s.db.Driver(), s.proxy.URL})
		pool.SetMaxIdleConns(8)
		db := idemsql.NewDB(pool)
		defer db.Close()
		var open []*sql.Tx
		for range 6 {
			open = append(open, s.begin(s.Context(), db))
		}
		for _, tx := range open {
			testdb.Must(s, tx.Rollback())
		}
		s.proxy.Cut()
		testdb.Eventually(s, "a statement succeeds", func() bool {
			err := errOf(db.ExecContext(s.Context(), "SELECT 1"))
			testdb.Equal(s, "database/sql has run out of tries", errors.Is(err, driver.ErrBadConn), false)
			return err == nil
		})
	},

	"a statement whose backend dies is sent no more often than on the pool": func(s *driverSuite) {
		const fatal = "SELECT nextval('sent'), pg_terminate_backend(pg_backend_pid())"
		testdb.Exec(s, s.admin, "CREATE SEQUENCE sent")
		db := s.standIn()
		for name, send := range map[string]func(*sql.DB) error{
			"Exec":  func(db *sql.DB) error { return errOf(db.ExecContext(s.Context(), fatal)) },
			"Query": func(db *sql.DB) error { return db.QueryRowContext(s.Context(), fatal).Scan(new(any), new(any)) },
		} {
			times := func(db *sql.DB) int {
				// Each idle connection is one more to try it on.
				for _, tx := range []*sql.Tx{s.begin(s.Context(), db), s.begin(s.Context(), db), s.begin(s.Context(), db), s.begin(s.Context(), db)} {
					testdb.Must(s, tx.Rollback())
				}
				testdb.Exec(s, s.admin, "SELECT setval('sent', 1)")
				testdb.Equal(s, "it fails", send(db) != nil, true)
				return testdb.Value[int](s, s.admin, "SELECT last_value - 1 FROM sent")
			}
			if got, want := times(db), times(s.db); got > want {
				s.Errorf("%s was sent %d times, and on the pool %d", name, got, want)
			}
		}
	},

	"a write after a rollback by BeginTx's context": func(s *driverSuite) {
		db := s.standIn()
		testdb.Must(s, s.serve(func(ctx context.Context) error {
			for range 20 { // database/sql rolls back in a goroutine of its own, which the write races
				brief, cancel := context.WithCancel(ctx)
				err := errOf(s.begin(brief, db).ExecContext(ctx, insertOrder))
				cancel()
				testdb.Is(s, errors.Join(err, errOf(db.ExecContext(ctx, insertOrder))), nil)
			}
			return nil
		}))
		testdb.Rows(s, s.admin, 20, 1)
	},

	"the request's transaction takes a statement of the stand-in's": func(s *driverSuite) {
		statement, err := s.standIn().PrepareContext(s.Context(), "INSERT INTO orders (item) VALUES ($1)")
		testdb.Must(s, err)
		for _, want := range []error{errWork, nil} {
			testdb.Is(s, s.serve(func(ctx context.Context) error {
				testdb.Is(s, errOf(idemsql.Tx(ctx).StmtContext(ctx, statement).ExecContext(ctx, "tea")), nil)
				return want
			}), want)
		}
		testdb.Rows(s, s.admin, 1, 1)
	},

	"the transaction that Run gives fn is guarded": func(s *driverSuite) {
		db := s.standIn()
		around := func(query string) error {
			return s.run(query, func(ctx context.Context, own Tx) (Order, error) {
				tx := s.begin(ctx, db)
				defer tx.Rollback()
				return Order{}, errors.Join(errOf(tx.ExecContext(ctx, insertOrder)), errOf(own.Int(ctx, query)))
			})
		}
		testdb.Says(s, around(insertOrder), "also undid a write")
		testdb.Is(s, around("SELECT count(*) FROM orders"), nil)
		testdb.Says(s, s.run("savepoint", func(ctx context.Context, own Tx) (Order, error) {
			return Order{}, undoers["a savepoint sent as text"](ctx, own, func() error { return errOf(db.ExecContext(ctx, insertOrder)) })
		}), "also undid a write")
		testdb.Says(s, s.run("commit", func(ctx context.Context, own Tx) (Order, error) { return Order{}, own.Commit(ctx) }), "must not commit")
		testdb.Rows(s, s.admin, 0, 1)
	},

	"a result is never part of a statement's text, and is not sent after a failure": func(s *driverSuite) {
		const secret = "out-of-tea"
		var sentAsText, sentAtAll atomic.Int64
		s.proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			if m.FromClient && (bytes.Contains(m.Bytes, []byte(secret)) || bytes.Contains(m.Bytes, hex.AppendEncode(nil, []byte(secret)))) {
				sentAtAll.Add(1)
				if m.Bytes[0] != 'B' {
					sentAsText.Add(1)
				}
			}
			return pgproxy.Pass
		})
		for _, query := range []string{"SELECT 1/0", "SELECT 1"} {
			_, _ = idemsql.Run(s.Context(), s.db, named(query), nil, func(ctx context.Context, tx *sql.Tx) (string, error) {
				_, _ = tx.ExecContext(ctx, query)
				return secret, nil
			})
		}
		testdb.Equal(s, "messages with the result: [all, as text]", []int64{sentAtAll.Load(), sentAsText.Load()}, []int64{1, 0})
	},

	"a database that is read-only by default is not written to": func(s *driverSuite) {
		s.backend()
		testdb.Must(s, errOf(s.db.ExecContext(s.Context(), "SET default_transaction_read_only = on")))
		testdb.Equal(s, "status", s.status(s.db, idemhttp.Config{}, "k", func(context.Context) error {
			s.Error("the handler ran")
			return nil
		}), http.StatusServiceUnavailable)
		testdb.Equal(s, "SQLSTATE", SQLState(s.run("run", Create)), "25006")
		testdb.Rows(s, s.admin, 0, 0)
	},

	"a replay uses the index, whatever the collation of scope": func(s *driverSuite) {
		testdb.Exec(s, s.admin, `ALTER TABLE pgidem.keys ALTER scope TYPE text COLLATE "default";
			INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, result, created_at, expires_at)
			SELECT 'scope ' || n % 100, gen_random_uuid(), '', 'k', '', '', now(), now() + '1 day' FROM generate_series(1, 20000) n;
			ANALYZE pgidem.keys`)
		s.backend()
		testdb.Must(s, s.run("k", Create))
		// These counts are the session's own, since it last reported them.
		const blocks = "SELECT sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class WHERE relnamespace = 'pgidem'::regnamespace"
		var before, after int
		testdb.Must(s, s.db.QueryRowContext(s.Context(), blocks).Scan(&before))
		testdb.Must(s, s.run("k", Create))
		testdb.Must(s, s.db.QueryRowContext(s.Context(), blocks).Scan(&after))
		if after-before > 20 {
			s.Errorf("a replay read %d blocks", after-before)
		}
	},
}

package compat

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/http"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func copyOrders(ctx context.Context, tx *sql.Tx, items ...string) error {
	statement, err := tx.PrepareContext(ctx, "COPY orders (item) FROM STDIN")
	if err != nil {
		return err
	}
	defer statement.Close()
	for _, item := range items {
		if _, err := statement.ExecContext(ctx, item); err != nil {
			return err
		}
	}
	if _, err := statement.ExecContext(ctx); err != nil {
		return err
	}
	return statement.Close()
}

func TestLibPQCopy(t *testing.T) {
	t.Parallel()
	s := newSQLService(t, "postgres")
	load := func(ctx context.Context, items ...string) error {
		tx, err := s.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer tx.Rollback()
		if err := copyOrders(ctx, tx, items...); err != nil {
			return err
		}
		return tx.Commit()
	}
	testdb.Must(t, load(t.Context(), "outside", "an attempt"))
	testdb.Rows(t, s.admin, 2, 0)

	s.check(2, func(ctx context.Context) error { return load(ctx, "tea", "tab\tand\\slash") })
	s.check(1, func(ctx context.Context) error { return copyOrders(ctx, idemsql.Tx(ctx), "tea") })
	s.check(1, func(ctx context.Context) error {
		testdb.Says(t, load(ctx, "tea", "\xff"), "invalid byte sequence")
		return load(ctx, "tea")
	})
	// A copy that is given up halfway must not take the attempt with it.
	s.check(1, func(ctx context.Context) error {
		tx, err := s.db.BeginTx(ctx, nil)
		testdb.Must(t, err)
		statement, err := tx.PrepareContext(ctx, "COPY orders (item) FROM STDIN")
		testdb.Must(t, err)
		_, err = statement.ExecContext(ctx, "dropped")
		testdb.Is(t, err, nil)
		testdb.Is(t, tx.Rollback(), nil)
		return load(ctx, "tea")
	})

	// Nor may the work's failure leave its key held, on a connection that is stuck in the copy.
	giveUp := func(ctx context.Context, tx *sql.Tx) (int, error) {
		_, err := tx.PrepareContext(ctx, "COPY orders (item) FROM STDIN")
		testdb.Is(t, err, nil)
		return 0, errUndo
	}
	for name, fail := range map[string]func(){
		"middleware": func() {
			testdb.Equal(t, "status", statusOf(s.idempotent(answering(func(ctx context.Context) error {
				_, err := giveUp(ctx, idemsql.Tx(ctx))
				return err
			})), "k"), http.StatusInternalServerError)
		},
		"Run": func() {
			_, err := idemsql.Run(t.Context(), s.db, pgidem.Key{Value: "k"}, nil, giveUp)
			testdb.Is(t, err, errUndo)
		},
	} {
		fail()
		testdb.Eventually(t, name+" frees the key", func() bool { return testdb.Locks(t, s.admin) == 0 })
	}
}

func TestLibPQLostConnectionIsA503(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	admin := testdb.Connect(t, connString)
	proxy, err := pgproxy.Start(connString)
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	db := idemsql.NewDB(behaviour.OpenSQL(t, "postgres", proxy.URL))

	var work func(context.Context) error
	insert := func(ctx context.Context) error {
		_, err := db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", "tea")
		return err
	}
	idempotent, err := idemhttp.MiddlewareSQL(db, sqlConfig)
	testdb.Must(t, err)
	helper, err := idemhttp.NewHelper(sqlConfig)
	testdb.Must(t, err)
	byHand := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req, ok := helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		tx, err := db.BeginTx(context.WithoutCancel(r.Context()), nil)
		testdb.Must(t, err)
		defer tx.Rollback()
		result, err := idemsql.Do(r.Context(), tx, req.Key, req.Fingerprint, func(ctx context.Context, _ *sql.Tx) (idemhttp.Response, error) {
			return idemhttp.Response{Status: http.StatusCreated}, work(ctx)
		}, req.Options...)
		if err == nil {
			err = tx.Commit()
		}
		req.Write(result, err)
	})

	done := 0
	for way, handler := range map[string]http.Handler{
		"middleware": idempotent(answering(func(ctx context.Context) error { return work(ctx) })), "helper": byHand,
	} {
		for when, fail := range map[string]func(context.Context) error{
			"before a statement": func(ctx context.Context) error {
				proxy.Cut()
				_ = insert(ctx)
				err := insert(ctx)
				testdb.Is(t, err, driver.ErrBadConn)
				return err
			},
			"at the first error": func(ctx context.Context) error { proxy.Cut(); return insert(ctx) },
			"after the work":     func(ctx context.Context) error { defer proxy.Cut(); return insert(ctx) },
			"by the server": func(ctx context.Context) error {
				_, err := db.ExecContext(ctx, "SELECT pg_terminate_backend(pg_backend_pid())")
				return err
			},
		} {
			key := way + " " + when
			work = fail
			testdb.Equal(t, key, statusOf(handler, key), http.StatusServiceUnavailable)
			work = insert
			testdb.Eventually(t, "the retry succeeds", func() bool { return statusOf(handler, key) == http.StatusCreated })
			done++
			testdb.Rows(t, admin, done, done)
		}
	}
}

func TestLibPQInLATIN1(t *testing.T) {
	t.Parallel()
	connString := testdb.EncodedURL(t, "LATIN1")
	db := behaviour.OpenSQL(t, "postgres", connString)
	const text = "café ☕ 🎉 ' \\ $1"
	runs := 0
	fn := func(ctx context.Context, _ *sql.Tx) (string, error) { runs++; return text, ctx.Err() }
	run := func(key pgidem.Key) (pgidem.Result[string], error) {
		return idemsql.Run(t.Context(), db, key, []byte(text), fn)
	}
	do := func(key pgidem.Key) (pgidem.Result[string], error) {
		tx, err := db.BeginTx(t.Context(), nil)
		testdb.Must(t, err)
		defer func() { testdb.Is(t, tx.Commit(), nil) }()
		return idemsql.Do(t.Context(), tx, key, []byte(text), fn)
	}
	for i, calls := range [][]func(pgidem.Key) (pgidem.Result[string], error){{run, do}, {do, run}} {
		for _, scope := range []string{"acme", "café"} {
			for j, call := range calls {
				res, err := call(pgidem.Key{Scope: scope, Operation: text, Value: fmt.Sprint(text, i)})
				if err != nil || res.Value != text || res.Replayed != (j == 1) {
					t.Errorf("scope %s, call %d.%d: got %+v, %v", scope, i, j, res, err)
				}
			}
		}
		_, err := calls[0](pgidem.Key{Scope: "🎉", Value: "k"})
		testdb.Says(t, err, "keep scopes to ASCII")
	}
	testdb.Equal(t, "runs", runs, 4)
}

func TestLibPQOnAStandbyIsA503(t *testing.T) {
	testdb.Slow(t)
	t.Parallel()
	bin, err := devdb.Binaries()
	if err != nil {
		testdb.Missing(t, "this test starts Postgres itself: "+err.Error())
	}
	primary, err := devdb.NewCluster(t.Context(), bin)
	testdb.Must(t, err)
	t.Cleanup(primary.Close)
	standby, err := primary.Standby(t.Context())
	testdb.Must(t, err)
	t.Cleanup(standby.Close)
	idempotent, err := idemhttp.MiddlewareSQL(behaviour.OpenSQL(t, "postgres", standby.URL()), sqlConfig)
	testdb.Must(t, err)
	testdb.Equal(t, "status", statusOf(idempotent(answering(func(context.Context) error { return nil })), "k"), http.StatusServiceUnavailable)
}

func TestLibPQCopyGoesOnAfterARowThatCannotBeConverted(t *testing.T) {
	t.Parallel()
	s := newSQLService(t, "postgres")
	testdb.Is(t, s.serve(func(ctx context.Context) error {
		statement, err := idemsql.Tx(ctx).PrepareContext(ctx, "COPY orders (item) FROM STDIN")
		testdb.Must(t, err)
		for _, item := range []any{"tea", struct{}{}, "coffee"} {
			_, err := statement.ExecContext(ctx, item)
			testdb.Equal(t, "the row is refused", err != nil, item == struct{}{})
		}
		return statement.Close()
	}), nil)
	testdb.Rows(t, s.admin, 2, 1)
}

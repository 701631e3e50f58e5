package compat

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// Not parallel, because it reads the default log.
func TestLibPQLateLog(t *testing.T) { behaviour.TestLateLog(t, behaviour.SQLService("postgres")) }

func TestLibPQHookLog(t *testing.T) { behaviour.TestHookLog(t, behaviour.SQLService("postgres")) }

func (s sqlService) serve(fn func(context.Context) error) (err error) {
	behaviour.Bounded(s.T, func() { err = behaviour.Serve(s.Context(), idemhttp.MiddlewareSQL, s.db, fn) })
	return err
}

func TestBesideGORMsNestedTransaction(t *testing.T) {
	onEachDriver(t, func(s sqlService) {
		for i, prepare := range []bool{false, true} {
			db, err := gormOn(s.db, &gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
			testdb.Must(s, err)
			around := func(outcome error, beside func(*gorm.DB) *gorm.DB) error {
				return s.serve(func(ctx context.Context) error {
					return db.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
						_ = tx.Transaction(func(*gorm.DB) error { testdb.Is(s, beside(db.WithContext(ctx)).Error, nil); return outcome })
						return nil
					})
				})
			}
			create := func(db *gorm.DB) *gorm.DB { return db.Create(&Order{Item: "tea"}) }
			testdb.Says(s, around(errUndo, create), "also undid a write")
			testdb.Says(s, around(errUndo, func(db *gorm.DB) *gorm.DB { return db.Exec("INSERT INTO orders (item) VALUES ('tea')") }), "also undid a write")
			testdb.Is(s, around(errUndo, func(db *gorm.DB) *gorm.DB { return db.Find(&[]Order{}) }), nil)
			testdb.Is(s, around(nil, create), nil)
			testdb.Rows(s, s.admin, i+1, 2*(i+1))
		}
	})
}

func TestLibPQCopyAsOnThePool(t *testing.T) {
	t.Parallel()
	s := newSQLService(t, "postgres")
	load := func(ctx context.Context, tx *sql.Tx, query string, midway func(context.Context) error) error {
		statement, err := tx.PrepareContext(ctx, query)
		if err != nil {
			return err
		}
		defer statement.Close()
		send := func(args ...any) error { _, err := statement.ExecContext(ctx, args...); return err }
		return errors.Join(send("tea"), midway(ctx), send("coffee"), send())
	}
	nothing := func(context.Context) error { return nil }
	insert := func(ctx context.Context) error {
		_, err := s.db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('beside')")
		return err
	}
	for _, c := range []struct {
		query  string
		midway func(context.Context) error
		orders int
	}{
		{"\n\tCOPY orders (item) FROM STDIN", nothing, 2},
		{"-- load\n/* all */ copy orders (item) FROM STDIN", nothing, 2},
		{"COPY orders (item) FROM STDIN", insert, 3},
	} {
		testdb.Exec(t, s.admin, "DELETE FROM orders; DELETE FROM pgidem.keys")
		inTx := func(ctx context.Context) error {
			tx, err := s.db.BeginTx(ctx, nil)
			testdb.Must(t, err)
			return errors.Join(load(ctx, tx, c.query, c.midway), tx.Commit())
		}
		testdb.Is(t, inTx(t.Context()), nil)
		testdb.Is(t, s.serve(inTx), nil)
		testdb.Is(t, s.serve(func(ctx context.Context) error { return load(ctx, idemsql.Tx(ctx), c.query, c.midway) }), nil)
		testdb.Rows(t, s.admin, 3*c.orders, 2)
	}
	// A second COPY would take another row for the header.
	const withHeader = "COPY orders (item) FROM STDIN (FORMAT csv, HEADER)"
	testdb.Is(t, s.serve(func(ctx context.Context) error { return load(ctx, idemsql.Tx(ctx), withHeader, nothing) }), nil)
	testdb.Slow(t)
	testdb.Says(t, s.serve(func(ctx context.Context) error {
		_ = load(ctx, idemsql.Tx(ctx), withHeader, insert)
		return nil
	}), "has waited 10s")
}

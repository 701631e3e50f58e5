// Quickstart shows each outcome of pgidem.Do. It uses DATABASE_URL if that is set, and
// otherwise starts a throwaway Postgres.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) error {
	pool, closeDB, err := devdb.Open(ctx)
	if err != nil {
		return err
	}
	defer closeDB()

	if err := migrations.Up(ctx, pool); err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, `CREATE TABLE IF NOT EXISTS quickstart_orders (
		id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, tenant text NOT NULL, item text NOT NULL)`); err != nil {
		return err
	}

	// A new tenant, so that a second run on the same database shows the same story.
	s := shop{pool: pool, out: out, tenant: rand.Text()}
	if err := errors.Join(
		s.order(ctx, "first request", "key-1", "tea", nil),
		s.order(ctx, "retry", "key-1", "tea", nil),
		s.order(ctx, "same key, other item", "key-1", "coffee", nil),
		s.order(ctx, "slow request", "key-2", "scone", func() error {
			return s.order(ctx, "duplicate in flight", "key-2", "scone", nil)
		}),
		s.order(ctx, "failed attempt", "key-3", "cake", func() error { return errDeclined }),
		s.order(ctx, "retry of the failure", "key-3", "cake", nil),
	); err != nil {
		return err
	}

	var orders int
	if err := pool.QueryRow(ctx, "SELECT count(*) FROM quickstart_orders WHERE tenant = $1", s.tenant).Scan(&orders); err != nil {
		return err
	}
	fmt.Fprintln(out, "orders in the table:", orders)
	return nil
}

var errDeclined = errors.New("card declined")

type shop struct {
	pool   *pgxpool.Pool
	out    io.Writer
	tenant string
}

// order places an order and prints the outcome. meanwhile runs after the INSERT.
func (s shop) order(ctx context.Context, label, idemKey, item string, meanwhile func() error) error {
	var res pgidem.Result[int64]
	err := pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) (err error) {
		key := pgidem.Key{Scope: s.tenant, Operation: "create order", Value: idemKey}
		res, err = pgidem.Do(ctx, tx, key, []byte(item), func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
			err = tx.QueryRow(ctx, "INSERT INTO quickstart_orders (tenant, item) VALUES ($1, $2) RETURNING id", s.tenant, item).Scan(&id)
			if err == nil && meanwhile != nil {
				err = meanwhile()
			}
			return id, err
		})
		return err
	})

	switch {
	case errors.Is(err, pgidem.ErrMismatch), errors.Is(err, pgidem.ErrInFlight), errors.Is(err, errDeclined):
		fmt.Fprintf(s.out, "%-21s %v\n", label, err)
	case err != nil:
		return err
	case res.Replayed:
		fmt.Fprintf(s.out, "%-21s replayed order %d\n", label, res.Value)
	default:
		fmt.Fprintf(s.out, "%-21s created order %d\n", label, res.Value)
	}
	return nil
}

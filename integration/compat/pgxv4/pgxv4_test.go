// Package pgxv4_test stands apart, since pgx v4 would register its driver as "pgx" in place of v5's.
package pgxv4_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	pgxv4 "github.com/jackc/pgx/v4"
	stdlibv4 "github.com/jackc/pgx/v4/stdlib"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestMain(m *testing.M) { testdb.Main(m) }

// Its types have the names of v5's. The library must begin and commit through the driver, as with any that it does not know.
func TestPgxV4IsAnUnknownDriver(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	proxy, err := pgproxy.Start(connString)
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	var ownCommands atomic.Int64
	proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
		if text := string(m.Bytes); m.FromClient && text[0] == 'Q' && (strings.HasSuffix(text, "begin\x00") || strings.HasSuffix(text, "commit\x00")) {
			ownCommands.Add(1)
		}
		return pgproxy.Pass
	})
	config, err := pgxv4.ParseConfig(proxy.URL)
	testdb.Must(t, err)
	db := idemsql.NewDB(stdlibv4.OpenDB(*config))
	defer db.Close()
	testdb.Is(t, behaviour.Serve(t.Context(), idemhttp.MiddlewareSQL, db, func(ctx context.Context) error {
		_, err := db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", "tea")
		return err
	}), nil)
	testdb.Equal(t, "the driver's own begin and commit", ownCommands.Load(), 2)
	testdb.Rows(t, testdb.Connect(t, connString), 1, 1)
}

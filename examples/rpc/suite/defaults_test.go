package suite

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

const insertOrder = "INSERT INTO orders (item) VALUES ('tea')"

// A driver has a rig that is yet to get its handler, and that handler's two ways to insert an order.
type driver struct {
	*rig
	onDB, onTx func(context.Context) error
}

// all runs test for each framework and each driver.
func all(t *testing.T, test func(*testing.T, framework, driver)) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		t.Run("pgx", func(t *testing.T) {
			test(t, f, driver{
				&rig{pool: pool},
				func(ctx context.Context) error { return errOf(pgidem.NewDB(pool).Exec(ctx, insertOrder)) },
				func(ctx context.Context) error { return errOf(idemgrpc.Tx(ctx).Exec(ctx, insertOrder)) },
			})
		})
		t.Run("sql", func(t *testing.T) {
			pool := testdb.New(t)
			db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
			defer db.Close()
			test(t, f, driver{
				&rig{pool: pool, sql: db},
				func(ctx context.Context) error { return errOf(db.ExecContext(ctx, insertOrder)) },
				func(ctx context.Context) error { return errOf(idemsql.Tx(ctx).ExecContext(ctx, insertOrder)) },
			})
		})
	})
}

func errOf[T any](_ T, err error) error { return err }

func TestWhatAnErrorKeeps(t *testing.T) {
	all(t, func(t *testing.T, f framework, d driver) {
		var answer atomic.Uint32
		d.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
			if req.GetItem() != "DB" {
				testdb.Is(t, d.onTx(ctx), nil)
			}
			if req.GetItem() != "Tx" {
				testdb.Is(t, d.onDB(ctx), nil)
			}
			return nil, status.Error(codes.Code(answer.Load()), "no")
		}
		call, orders := f.start(t, d.rig), 0
		for _, c := range []struct {
			key, through   string
			code           codes.Code
			kept, warnings int
		}{
			{"k", "DB", codes.PermissionDenied, 1, 0},
			{"k", "DB", codes.ResourceExhausted, 1, 0},
			{"k", "DB", codes.AlreadyExists, 1, 0},
			{"k", "DB", codes.Aborted, 0, 0},
			{"k", "DB", codes.Canceled, 0, 0},
			{"k", "DB", codes.Internal, 0, 0},
			{"", "DB", codes.DeadlineExceeded, 1, 0},
			{"k", "Tx", codes.PermissionDenied, 0, 0},
			{"", "Tx", codes.PermissionDenied, 0, 0},
			{"k", "both", codes.Internal, 0, 0},
			{"k", "both", codes.PermissionDenied, 0, 1},
			{"", "both", codes.NotFound, 0, 1},
		} {
			answer.Store(uint32(c.code))
			call(t.Context(), &request{RequestId: c.key, Item: c.through}).failed(t, c.code, "")
			orders += c.kept
			testdb.Rows(t, d.pool, orders, 0)
			testdb.Equal(t, fmt.Sprint("warnings after ", c), d.log.Count("rolled back with its refusal"), c.warnings)
		}
	})
}

func TestACallWithNoKey(t *testing.T) {
	all(t, func(t *testing.T, f framework, d driver) {
		d.cfg.Scope = func(context.Context) (string, error) { return "", nil }
		d.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
			addHeader(ctx, "before", "1")
			switch req.GetItem() {
			case "late":
				testdb.Is(t, d.onDB(ctx), nil)
				testdb.Says(t, d.onTx(ctx), "KeylessTx")
			case "Tx":
				testdb.Is(t, d.onTx(ctx), nil)
				testdb.Rows(t, d.pool, 0, 0)
			default:
				testdb.Equal(t, "connections in use", d.pool.Stat().AcquiredConns(), 0)
				if f.name == "grpc" { // which needs the real stream
					testdb.Is(t, grpc.SetSendCompressor(ctx, "identity"), nil)
				}
			}
			addHeader(ctx, "after", "1")
			return &shoppb.Order{}, nil
		}
		call := f.start(t, d.rig)
		for _, item := range []string{"", "Tx"} {
			header := call(t.Context(), &request{Item: item}).ran(t).header
			testdb.Equal(t, "headers", [][]string{header["before"], header["after"]}, [][]string{{"1"}, {"1"}})
		}
		call(t.Context(), &request{Item: "late"}).failed(t, codes.Internal, "INTERNAL_ERROR")
		call(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
		d.logged(t, "the scope is empty")
		call(t.Context(), tea(""), "undefined").failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_INVALID")
		testdb.Rows(t, d.pool, 2, 0)
	})
}

func TestKeylessTx(t *testing.T) {
	all(t, func(t *testing.T, f framework, d driver) {
		d.cfg.KeylessTx = true
		d.handle = func(ctx context.Context, _ *request) (*shoppb.Order, error) {
			testdb.Is(t, d.onDB(ctx), nil)
			return nil, status.Error(codes.Internal, "no")
		}
		f.start(t, d.rig)(t.Context(), tea("")).failed(t, codes.Internal, "")
		testdb.Rows(t, d.pool, 0, 0)
	})
}

func TestAHandlerGoesOnPastItsClientsDeadline(t *testing.T) {
	all(t, func(t *testing.T, f framework, d driver) {
		var runs atomic.Int64
		calls := make(chan context.Context, 2)
		d.outer = func(ctx context.Context) { calls <- ctx }
		d.cfg.Options = []pgidem.Option{pgidem.WithWait(time.Minute)}
		gaveUp := make(chan struct{}) // the server's copy of the deadline is rounded down, so it passes first
		d.handle = func(ctx context.Context, _ *request) (*shoppb.Order, error) {
			runs.Add(1)
			<-(<-calls).Done()
			<-gaveUp
			return &shoppb.Order{}, d.onDB(ctx)
		}
		call := f.start(t, d.rig)
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		testdb.Equal(t, "code", call(impatient, tea("k")).code, codes.DeadlineExceeded)
		close(gaveUp)
		call(t.Context(), tea("k")).replayed(t)
		testdb.Equal(t, "runs", runs.Load(), 1)
		testdb.Rows(t, d.pool, 1, 1)
	})
}

func TestAHandlerGoesOnPastItsClientsDeadlineBehindTheMiddleware(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		calls := make(chan context.Context, 2)
		r := &rig{pool: pool, outer: func(ctx context.Context) { calls <- ctx }}
		r.middleware = newMiddleware(t, pool, idemhttp.Config{Options: []pgidem.Option{pgidem.WithWait(time.Minute)}})
		var ended atomic.Bool
		gaveUp := make(chan struct{})
		call := f.start(t, r.then(func(ctx context.Context, _ *shoppb.Order) error {
			if given := <-calls; ended.CompareAndSwap(false, true) {
				<-given.Done()
				<-gaveUp
				testdb.Is(t, ctx.Err(), nil)
			}
			return nil
		}))
		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		testdb.Equal(t, "code", call(impatient, tea(""), "k").code, codes.DeadlineExceeded)
		close(gaveUp)
		call(t.Context(), tea(""), "k").replayed(t)
	})
}

func TestFateGetsTheCodeThatTheClientDoes(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		for _, cause := range []error{context.DeadlineExceeded, context.Canceled} {
			judged := make(chan code.Code, 1)
			r := (&rig{pool: pool}).then(func(context.Context, *shoppb.Order) error { return fmt.Errorf("call the bank: %w", cause) })
			r.cfg.Fate = func(c code.Code) idemgrpc.Fate { judged <- c; return idemgrpc.RollBack }
			want := status.FromContextError(cause).Code()
			f.start(t, r)(t.Context(), tea("k")).failed(t, want, "")
			testdb.Equal(t, "the code that Fate got", codes.Code(<-judged), want)
		}
	})
}

package behaviour

import (
	"context"
	"errors"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// Test runs the suite on an entry.
func Test(t *testing.T, entry Entry) {
	newDatabase := testdb.URL
	if entry.Database != nil {
		newDatabase = entry.Database
	}
	cases := maps.Clone(callCases)
	if !entry.NoRaces {
		maps.Copy(cases, concurrentCases)
	}
	if !entry.OwnsTx {
		maps.Copy(cases, callerTxCases)
	}
	if entry.Batches {
		maps.Copy(cases, batchCases)
		maps.Copy(cases, itemErrorCases)
	}
	maps.Copy(cases, sessionCases)
	for _, name := range entry.Skip {
		delete(cases, name)
	}
	for name, test := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			connString := newDatabase(t)
			pool := testdb.Connect(t, connString)
			if entry.Prepare != nil {
				entry.Prepare(t, pool)
			}
			test(&suite{T: t, entry: entry, connString: connString, pool: pool, begin: entry.Connect(t, connString)})
		})
	}
}

type suite struct {
	*testing.T
	entry      Entry
	connString string
	// pool looks at the database from outside the calls.
	pool  *pgxpool.Pool
	begin Begin
}

var (
	key     = pgidem.Key{Scope: "acme", Operation: "POST /orders", Value: "k"}
	errWork = errors.New("the work failed")
)

func failing(ctx context.Context, tx Tx) (Order, error) {
	_, err := Create(ctx, tx)
	return Order{}, errors.Join(errWork, err)
}

func (s *suite) forbidden(context.Context, Tx) (Order, error) {
	s.Error("fn ran")
	return Order{}, nil
}

func (s *suite) call(key pgidem.Key, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error) {
	return s.begin.Call(s.Context(), "", key, nil, work, opts...)
}

// runs makes a call that must run its work.
func (s *suite) runs(key pgidem.Key, opts ...pgidem.Option) pgidem.Result[Order] {
	s.Helper()
	result, err := s.call(key, Create, opts...)
	testdb.Must(s, err)
	testdb.Equal(s, "Replayed", result.Replayed, false)
	return result
}

// replays makes a call that must replay first.
func (s *suite) replays(key pgidem.Key, first pgidem.Result[Order]) {
	s.Helper()
	result, err := s.call(key, s.forbidden)
	first.Replayed = true
	testdb.Is(s, err, nil)
	testdb.Equal(s, "replay", result, first)
}

// hold starts a call and pauses it after its write. finish has its fn return err, and
// waits for the call.
func (s *suite) hold(key pgidem.Key) (finish func(err error) pgidem.Result[Order]) {
	inside, verdict, done := make(chan struct{}), make(chan error, 1), make(chan pgidem.Result[Order], 1)
	entered := sync.OnceFunc(func() { close(inside) })
	go func() {
		defer entered()
		result, _ := s.call(key, func(ctx context.Context, tx Tx) (Order, error) {
			order, err := Create(ctx, tx)
			entered()
			select {
			case given := <-verdict:
				return order, errors.Join(err, given)
			case <-ctx.Done():
				return order, ctx.Err()
			}
		})
		done <- result
	}()
	<-inside
	return func(err error) pgidem.Result[Order] {
		verdict <- err
		return <-done
	}
}

// Together runs n functions at once and waits for them.
func Together(n int, run func(i int)) {
	var group sync.WaitGroup
	start := make(chan struct{})
	for i := range n {
		group.Go(func() {
			<-start
			run(i)
		})
	}
	close(start)
	group.Wait()
}

// Bounded ends the test if run hangs.
func Bounded(t *testing.T, run func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done) // also if run ends the test
		run()
	}()
	select {
	case <-done:
	case <-time.After(time.Minute):
		t.Fatal("it hangs")
	}
}

// aside calls run in another goroutine.
func aside(run func() error) <-chan error {
	done := make(chan error, 1)
	go func() {
		defer close(done)
		done <- run()
	}()
	return done
}

func merged[T any](tables ...map[string]T) map[string]T {
	all := map[string]T{}
	for _, table := range tables {
		maps.Copy(all, table)
	}
	return all
}

// SQLState returns the code of an error from Postgres, or "".
func SQLState(err error) string {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	return ""
}

package serial

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
)

// These tests run on the fake clock of package synctest.

func TestGoroutineIsTheCallers(t *testing.T) {
	t.Parallel()
	trace := make([]byte, 64)
	header, _, _ := strings.Cut(string(trace[:runtime.Stack(trace, false)]), " [")
	testdb.Equal(t, "goroutine", Goroutine(), header)
}

func TestCallsGoInOrderOfArrivalHoweverLongPostgresTakes(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := NewConn()
		testdb.Must(t, c.Lock(t.Context()))
		var order []int
		var calls sync.WaitGroup
		for i := range 5 {
			calls.Go(func() {
				testdb.Is(t, c.Lock(t.Context()), nil)
				order = append(order, i)
				c.Unlock()
			})
			time.Sleep(Timeout * 7 / 10)
		}
		c.Unlock()
		calls.Wait()
		testdb.Equal(t, "order", order, []int{0, 1, 2, 3, 4})
	})
}

func TestAWaitEndsOnceTheConnectionHasBeenIdleForTheTimeout(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := NewConn()
		txs := c.NewTxLock()
		testdb.Must(t, txs.Lock(t.Context()))
		txs.Keep()
		txs.Unlock()
		waited := make(chan error)
		go func() { waited <- txs.Lock(t.Context()) }()
		for range 3 { // the holder's own calls get in
			time.Sleep(Timeout - time.Second)
			testdb.Must(t, errors.Join(txs.Lock(t.Context()), c.Lock(t.Context())))
			txs.Unlock()
			c.Unlock()
		}
		idle := time.Now()
		testdb.Is(t, <-waited, ErrStuck)
		testdb.Equal(t, "idle for", time.Since(idle).Round(time.Millisecond), Timeout)
	})
}

func TestAClosedLockTakesOnlyItsHolder(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		txs := NewConn().NewTxLock()
		testdb.Must(t, txs.Lock(t.Context()))
		txs.Keep()
		txs.Unlock()
		queued := make(chan error)
		go func() { queued <- txs.Lock(t.Context()) }()
		synctest.Wait()
		txs.Close(true)
		testdb.Is(t, txs.Lock(t.Context()), nil)
		txs.Unlock()
		txs.Unlock()
		testdb.Is(t, <-queued, ErrClosed)
	})
}

// megabytes is a Source and a Call with so many rows of that size.
type megabytes struct {
	conn       *Conn
	rows, read int
	ended      []error
}

func (m *megabytes) Next() (row, size int, ok bool) {
	m.read++
	return m.read, 1 << 20, m.read <= m.rows
}

func (*megabytes) Close() error { return nil }
func (*megabytes) Abort() error { return context.Canceled }

func (m *megabytes) End(err error) {
	m.ended = append(m.ended, err)
	m.conn.Unlock()
}

func TestRowsMakeWayUpToTheLimit(t *testing.T) {
	t.Parallel()
	for count, want := range map[int]error{63: nil, 65: ErrStuck} {
		synctest.Test(t, func(t *testing.T) {
			source := &megabytes{conn: NewConn(), rows: count}
			testdb.Must(t, source.conn.Lock(t.Context()))
			rows, err := Query(t.Context(), source.conn, source, func() (Source[int], error) { return source, nil })
			testdb.Must(t, err)
			testdb.Equal(t, "rows read ahead", source.read, 1)
			testdb.Is(t, source.conn.Lock(t.Context()), want)
			var got []int
			for row, ok := rows.Next(); ok; row, ok = rows.Next() {
				got = append(got, row)
			}
			testdb.Equal(t, "all rows come in order", len(got) == count && slices.IsSorted(got), true)
			testdb.Is(t, rows.Close(), nil)
			testdb.Equal(t, "ends of the call", len(source.ended), 1)
		})
	}
}

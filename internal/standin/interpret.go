package standin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem"
)

// A handle is a pool, a stand-in or a transaction. A driver's has only the methods that its
// verbs need.
type handle interface {
	exec(ctx context.Context, query string, args ...any) (affected int64, err error)
	queryRow(ctx context.Context, query string, args ...any) (int64, error)
	prepared(ctx context.Context, onDB bool, query string, args ...any) (affected int64, err error)
	query(ctx context.Context, query string, args ...any) (rows, error)
	// batch calls between after each result.
	batch(ctx context.Context, s step, between func(), args ...any) ([]int64, error)
	// copy takes rows from next until that gives nil.
	copy(ctx context.Context, next func() []any) (int64, error)
	begin(ctx context.Context, v verb) (handle, error)
	end(ctx context.Context, v verb) error
}

type rows interface {
	Next() bool
	Scan(dest ...any) error
	Err() error
	Close() error
}

// A result is what a step gave. Its detail is only for the reader.
type result struct{ gave, detail string }

func (r result) same(other result) bool { return r.gave == other.gave }

// A run is one execution of a program.
type run struct {
	firstLane int64
	db        handle
	// stacks has the handles of each session, innermost last, with nil for one that could not begin.
	stacks    [][]handle
	abandoned rows
	// over is closed when fn's caller has its answer.
	over          chan struct{}
	spawned, late sync.WaitGroup
	panicked      atomic.Pointer[error]

	mu    sync.Mutex
	trace []result
	// ran are the steps whose function for AfterCommit has run.
	ran []int
}

func newRun(p program, firstLane int64, on handle) *run {
	return &run{
		firstLane: firstLane, db: on, over: make(chan struct{}),
		stacks: make([][]handle, max(p.lastSession, own)+1), trace: make([]result, p.lastID+1),
	}
}

func (r *run) fn(ctx context.Context, p program, tx handle) {
	r.stacks[db], r.stacks[own] = []handle{r.db}, []handle{tx}
	r.steps(ctx, p.steps)
	r.spawned.Wait()
}

// tidy ends what fn itself has left unfinished.
func (r *run) tidy(ctx context.Context, p program) {
	if r.abandoned != nil {
		_ = r.abandoned.Close()
	}
	for _, s := range p.unfinished {
		if stack := r.stacks[s.on]; len(stack) > 0 && stack[0] != nil {
			_ = stack[0].end(ctx, rollback) // an attempt has ended it already
		}
	}
}

func (r *run) steps(ctx context.Context, steps []step) {
	defer func() { // so that the seed is reported
		if value := recover(); value != nil {
			r.panicked.CompareAndSwap(nil, new(fmt.Errorf("%v\n%s", value, debug.Stack())))
		}
	}()
	for _, s := range steps {
		switch s.verb {
		case spawn:
			r.spawned.Go(func() { r.steps(ctx, s.body) })
		case handOver:
			tx, err := r.db.begin(ctx, begin)
			read, hasRead := context.WithTimeout(ctx, window)
			r.spawned.Go(func() {
				if err == nil {
					err = r.credit(ctx, tx, s, func() { hasRead(); time.Sleep(window) })
				}
				r.record(s, nil, err)
			})
			<-read.Done()
			hasRead()
		case race, afterwards:
			r.late.Go(func() {
				if s.verb == afterwards {
					<-r.over
				}
				r.steps(context.WithoutCancel(ctx), s.body)
			})
		default:
			// The whole body runs however few rows there are, so the analysis need not count them.
			body := s.body
			values, err := r.step(ctx, s, func() {
				if len(body) > 0 {
					next := body[:1]
					body = body[1:]
					r.steps(ctx, next)
				}
			})
			r.record(s, values, err)
			r.steps(ctx, body)
		}
	}
}

func (r *run) record(s step, values []int64, err error) {
	var state interface{ SQLState() string }
	got := result{gave: fmt.Sprint(values)}
	switch {
	case err == nil:
	case errors.As(err, &state):
		got.gave += " " + state.SQLState()
	case errors.Is(err, sql.ErrNoRows):
		got.gave += " no rows"
	default: // drivers have their own words, as for a commit that rolls back
		got = result{got.gave + " error", err.Error()}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trace[s.id] = got
}

func (r *run) results() (trace []result, ran []int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.trace), slices.Clone(r.ran)
}

func one(n int64, err error) ([]int64, error) {
	if err != nil {
		return nil, err
	}
	return []int64{n}, nil
}

const series = "SELECT generate_series(1, 3)"

func (r *run) step(ctx context.Context, s step, between func()) (_ []int64, err error) {
	h, stack := r.db, &r.stacks[s.on]
	if len(*stack) > 0 {
		h = (*stack)[len(*stack)-1]
	}
	var begun handle
	switch s.verb {
	case begin, readOnly, nest, savepoint:
		defer func() { *stack = append(*stack, begun) }()
	case commit, rollback, cancel, forget:
		*stack = (*stack)[:len(*stack)-1]
	default:
	}
	if h == nil {
		return nil, errors.New("its transaction did not begin")
	}

	args := []any{r.firstLane + int64(s.lane), int64(s.id)}
	switch s.verb {
	case begin, readOnly, nest:
		begun, err = h.begin(ctx, s.verb)
	case afterCommit:
		err = pgidem.AfterCommit(ctx, func(context.Context) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.ran = append(r.ran, s.id)
		})
	case credit:
		tx, err := h.begin(ctx, begin)
		if err != nil {
			return nil, err
		}
		return nil, r.credit(ctx, tx, s, func() {})
	case isolated:
		tx, err := h.begin(ctx, isolated)
		if err != nil {
			return nil, err
		}
		n, err := tx.queryRow(ctx, "SELECT length(current_setting('transaction_isolation'))"+others)
		return one(n, errors.Join(err, tx.end(ctx, commit)))
	case savepoint:
		name := fmt.Sprint("sp", s.id)
		if _, err = h.exec(ctx, "SAVEPOINT "+name); err == nil {
			begun = textSavepoint{h, name}
		}
	case exec:
		return one(h.exec(ctx, s.statements[0].sql, args...))
	case queryRow:
		return one(h.queryRow(ctx, s.statements[0].sql, args...))
	case prepared:
		return one(h.prepared(ctx, s.id%2 == 0, s.statements[0].sql, args...))
	case loop, peek:
		return readRows(ctx, h, s, between, args)
	case abandon:
		r.abandoned, err = h.query(ctx, series)
	case batch, callbacks:
		return h.batch(ctx, s, between, args...)
	case copyIn, copyRows:
		return r.copy(ctx, h, s, between)
	default:
		err = h.end(ctx, s.verb)
	}
	return nil, err
}

// window is how long a transaction that was handed over leaves the next step to come between its read and its write.
// No result may depend on whether that does.
const window = 30 * time.Millisecond

// credit loses an update unless its row lock keeps other transactions out.
func (r *run) credit(ctx context.Context, tx handle, s step, afterRead func()) error {
	lane := r.firstLane + sharedLane
	n, err := tx.queryRow(ctx, "SELECT n"+others+" FROM cells WHERE lane = $1 FOR UPDATE", lane)
	afterRead()
	if err == nil {
		_, err = tx.exec(ctx, "UPDATE cells SET n = $2 WHERE lane = $1", lane, n+int64(s.id))
	}
	return errors.Join(err, tx.end(ctx, commit))
}

func readRows(ctx context.Context, h handle, s step, between func(), args []any) (values []int64, err error) {
	rows, err := h.query(ctx, s.statements[0].sql, args...)
	if err != nil {
		return nil, err
	}
	for err == nil && (s.verb == loop || values == nil) && rows.Next() {
		var n int64
		between()
		n, err = scanRow(rows.Scan)
		values = append(values, n)
		between()
	}
	return values, errors.Join(err, rows.Close(), rows.Err())
}

func (r *run) copy(ctx context.Context, h handle, s step, between func()) (_ []int64, err error) {
	var n int64
	more := func() bool { n++; return n <= 3 }
	var readErr error
	if s.verb == copyRows {
		source, err := r.db.query(ctx, series)
		if err != nil {
			return nil, err
		}
		defer source.Close()
		more = func() bool {
			if !source.Next() {
				readErr = source.Err()
				return false
			}
			readErr = source.Scan(&n)
			return readErr == nil
		}
	}
	copied, err := h.copy(ctx, func() []any {
		if !more() {
			return nil
		}
		between()
		if s.statements[0].fails && n == 3 {
			return []any{r.firstLane + int64(s.lane), -n}
		}
		return []any{r.firstLane + int64(s.lane), n}
	})
	return one(copied, errors.Join(err, readErr))
}

type textSavepoint struct {
	handle
	name string
}

func (s textSavepoint) end(ctx context.Context, v verb) (err error) {
	switch v {
	case commit:
		_, err = s.exec(ctx, "RELEASE SAVEPOINT "+s.name)
	case rollback:
		_, err = s.exec(ctx, "ROLLBACK TO SAVEPOINT "+s.name)
	default:
	}
	return err
}

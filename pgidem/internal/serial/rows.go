package serial

import (
	"context"
	"errors"
	"sync"
)

const (
	// readAhead is how much of a result is read into memory at once. Most results end before it, and
	// then free the connection. maxHeld is how much is read when another call needs the connection.
	readAhead = 256 << 10
	maxHeld   = 64 << 20
)

// ErrPanicked ends a call in which the driver has panicked.
var ErrPanicked = errors.New("pgidem: the driver panicked")

// A Call holds the connection.
type Call interface {
	// End unlocks the connection. err is that of the call's statements.
	End(err error)
	// Abort fails the attempt and closes the connection, and returns the reason.
	Abort() error
}

// A Source is a driver's answer to a query.
type Source[Row any] interface {
	// Next returns a copy of the next row, and its size.
	Next() (row Row, size int, ok bool)
	// Close returns the query's error.
	Close() error
}

// Rows are those of a query: first the ones in memory, and then the rest of the Source's.
type Rows[Row any] struct {
	conn *Conn
	// ctx is the caller's. That of the driver may outlive it.
	ctx context.Context

	mu sync.Mutex
	// call is nil once source is closed.
	call   Call
	source Source[Row]
	held   []sized[Row]
	size   int
	err    error
}

type sized[Row any] struct {
	row  Row
	size int
}

// Query sends a query in call, which holds c, and reads ahead. It ends call in due course.
func Query[Row any](ctx context.Context, c *Conn, call Call, send func() (Source[Row], error)) (_ *Rows[Row], err error) {
	r := &Rows[Row]{conn: c, ctx: ctx, call: call}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.inDriver(func() { r.source, err = send() })
	if err != nil {
		r.end(err)
		return nil, err
	}
	r.fill(context.Background(), readAhead)
	if r.call != nil && c.Stream(r) {
		r.fill(context.Background(), maxHeld)
	}
	return r, nil
}

// inDriver runs code of the driver's, and frees the connection if that panics.
func (r *Rows[Row]) inDriver(run func()) {
	returned := false
	defer func() {
		if !returned {
			r.end(ErrPanicked)
		}
	}()
	r.conn.Working()
	run()
	r.conn.Idling()
	returned = true
}

func (r *Rows[Row]) end(err error) {
	call := r.call
	r.call, r.err = nil, err
	call.End(err)
}

// fill reads until there are limit bytes in memory.
func (r *Rows[Row]) fill(ctx context.Context, limit int) {
	for r.call != nil && r.size < limit && ctx.Err() == nil {
		var (
			next sized[Row]
			ok   bool
		)
		r.inDriver(func() { next.row, next.size, ok = r.source.Next() })
		if !ok {
			r.closeSource()
			return
		}
		r.held, r.size = append(r.held, next), r.size+next.size
	}
}

func (r *Rows[Row]) closeSource() {
	if r.call != nil {
		var err error
		r.inDriver(func() { err = r.source.Close() })
		r.end(err)
	}
}

// MakeWay implements Stream.
func (r *Rows[Row]) MakeWay(ctx context.Context) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fill(ctx, maxHeld)
}

// Abort implements Stream.
func (r *Rows[Row]) Abort() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.call != nil {
		reason := r.call.Abort() // or closing would read the rest, which may have no end
		r.closeSource()
		r.held, r.err = nil, reason
	}
}

// Next returns the next row. After the last, Close says whether that was all.
func (r *Rows[Row]) Next() (row Row, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.call != nil && r.ctx.Err() != nil {
		r.closeSource()
		r.held, r.err = nil, r.ctx.Err()
	}
	r.fill(context.Background(), 1)
	if len(r.held) == 0 {
		return row, false
	}
	next := r.held[0]
	r.held[0] = sized[Row]{}
	r.held, r.size = r.held[1:], r.size-next.size
	if r.call != nil { // which shows whoever waits that the rows are being read
		r.conn.Idling()
	}
	return next.row, true
}

// Close drops the rest, and returns the query's error.
func (r *Rows[Row]) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held = nil
	r.closeSource()
	return r.err
}

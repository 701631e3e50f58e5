package idemhttp

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// While it waits for a client or a handler, a body is in a spool.Buffer. In three steps it may be whole in memory
// as well. Each has a room of its own, since whoever is in one may be waiting for the connection of someone outside another.
var parsing, storing, fetching spool.Room

// limits are those of a body that may have maxMemory bytes in memory.
func (c *Config) limits(maxMemory int64) spool.Limits {
	return spool.Limits{MaxMemoryBytes: maxMemory, TotalMemoryBytes: c.TotalMemoryBytes, TotalDiskBytes: c.TotalDiskBytes, TempDir: c.TempDir}
}

// enter waits for room for a body of that size. The request stays in it until leaveRoom, Write or Close.
func (q *Request) enter(ctx context.Context, room *spool.Room, size int64) (err error) {
	q.leaveRoom()
	if size <= spool.Small {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, q.settings.AcquireTimeout)
	defer cancel()
	q.leave, err = room.Enter(ctx, size, q.helper.cfg.TotalMemoryBytes/4)
	return err
}

func (q *Request) leaveRoom() {
	if q.leave != nil {
		q.leave()
		q.leave = nil
	}
}

// beforeLargeReplay is claim.Settings.BeforeLargeResult.
func (q *Request) beforeLargeReplay(ctx context.Context, size int64) error {
	if err := q.enter(ctx, &fetching, size); err != nil {
		return err
	}
	return q.answer.CheckRoom(size)
}

// recordedBody returns what the handler has written, to be judged and stored.
func (q *Request) recordedBody(ctx context.Context) ([]byte, error) {
	// A success commits even if its client has gone.
	if err := q.enter(context.WithoutCancel(ctx), &storing, q.answer.Size()); err != nil {
		return nil, err
	}
	return q.answer.Bytes()
}

// putAside moves a large body out of resp, since a slow client may take long to read it.
func (q *Request) putAside(resp *Response, replayed bool) (err error) {
	if len(resp.Body) <= spool.Small {
		return nil
	}
	if replayed {
		q.answer.Close() // which may have the body of an attempt that was rolled back
		q.answer = spool.Buffer{Limits: q.answer.Limits}
		_, err = q.answer.Write(resp.Body)
	}
	if q.answer.Size() > 0 { // or else it is the slice of a Helper's handler
		resp.Body, resp.aside = nil, &q.answer
	}
	return err
}

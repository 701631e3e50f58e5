package idemhttp

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// While it waits for a client or a handler, a body is in a spool.Buffer. In three steps it may be whole in memory as well:
//
//   - parsing, while a function of the Config reads it;
//   - storing, from the handler's return until Write;
//   - fetching, from before the claim that fetches a large replay until Write.
//
// A request waits for storing while it has a connection, and for a connection while it is in fetching. So one room for both could deadlock.
var parsing, storing, fetching spool.Room

// limits are those of each kind of body.
type limits struct{ request, response, replay spool.Limits }

// limits keeps a quarter of each total for the responses of work that is done. Otherwise a queue of
// uploads would have each handler run and then be rolled back, for want of room for its response.
func (c *Config) limits() limits {
	response := spool.Limits{MaxMemoryBytes: c.MaxResponseBytes, TempDir: c.TempDir}
	response.Memory, response.Disk = spool.Totals(c.TotalMemoryBytes, c.TotalDiskBytes)
	request := response.LeavingAQuarter()
	request.MaxMemoryBytes = c.MaxMemoryBytes
	return limits{request, response, response.LeavingAQuarter()}
}

// enter waits for room for a body of that size. The request stays in it until leaveRoom, which Write and Close call.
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

// beforeLargeReplay is protocol.Settings.BeforeLargeResult.
func (q *Request) beforeLargeReplay(ctx context.Context, size int64) error {
	if err := q.enter(ctx, &fetching, size); err != nil {
		return err
	}
	return q.helper.limits.replay.CheckRoom(size)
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
	isHelpersOwn := !replayed && q.answer.Size() == 0 // a slice that its handler has made
	if len(resp.Body) <= spool.Small || isHelpersOwn {
		return nil
	}
	if replayed {
		q.answer.Close() // which may have the body of an attempt that was rolled back
		q.answer = spool.Buffer{Limits: q.helper.limits.replay}
		_, err = q.answer.Write(resp.Body)
	}
	resp.Body, resp.aside = nil, &q.answer
	return err
}

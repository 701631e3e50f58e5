package idemhttp

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Fate is what becomes of a handler's writes and of its response. The client gets that response,
// with one exception. After a passing fault of the database, such as a deadlock, it gets a 503 in
// place of a 5xx, of a failure that was to be stored, or of a refusal whose writes were to be kept.
type Fate int

const (
	// Commit commits the writes and stores the response.
	Commit Fate = iota + 1
	// RollBack undoes the writes and stores nothing, so the same key runs again.
	RollBack
	// RollBackAndStore undoes the writes, but stores the response for replay.
	RollBackAndStore
	// CommitAndForget commits the writes and stores nothing, so the same key runs again and
	// repeats them. From status 400 on, a transaction that cannot commit, as after a unique
	// violation, is rolled back and the response is sent all the same. After a pgidem.Step or Call
	// the steps are still remembered, and a failure that has written since is stored.
	CommitAndForget
)

var allFates = []session.Fate{session.Commit, session.RollBack, session.RollBackAndStore, session.CommitAndForget}

func (f Fate) valid() bool          { return Commit <= f && f <= CommitAndForget }
func (f Fate) inCore() session.Fate { return allFates[f-Commit] }

// KeepRefusals is a Config.Fate under which every 4xx keeps what the handler wrote, also through
// [Tx]. It is [Commit] below 400, [CommitAndForget] for a 4xx, and [RollBack] from 500. A key then
// has one success at most, and each refusal before that keeps its own writes.
func KeepRefusals(status int) Fate {
	switch {
	case status < http.StatusBadRequest:
		return Commit
	case status < http.StatusInternalServerError:
		return CommitAndForget
	}
	return RollBack
}

// asksForRetry are the refusals that clients send again, which would repeat any writes that were kept.
// A 429 is not among them, since it is how a lockout answers.
var asksForRetry = []int{http.StatusRequestTimeout, http.StatusConflict, http.StatusTooEarly, statusClientClosed}

const statusClientClosed = 499

// SetFate overrules Config.Fate for the request that ctx belongs to. The last call counts, and
// the response is sent as it was written. It is for a status that does not tell what happened,
// such as a 200 whose body holds errors. If two middlewares each have a key for the request,
// it overrules only the inner one.
//
// It fails once the handler has returned, with a [Helper], and for a request that Methods or
// SkipKeyless passes through. If the request has no key, it begins the transaction as [Tx] does.
// Where it is too late for that, the writes stay, and it fails unless fate keeps them.
func SetFate(ctx context.Context, fate Fate) error {
	if !fate.valid() {
		return fmt.Errorf("pgidem: SetFate: %d is no Fate", fate)
	}
	if err := serve.SetFate(ctx, fate.inCore()); err != nil {
		return fmt.Errorf("pgidem: SetFate: %w", err)
	}
	return nil
}

// judge picks the fate of a response. ctx ends with the handler's.
func (q *Request) judge(ctx context.Context, a session.Attempt, response Response) (session.Fate, error) {
	if err := response.check(q.r.Method, q.helper.cfg.MaxResponseBytes); err != nil {
		return 0, err
	}
	status, err := statusOf(q.w.Header(), response)
	if err != nil {
		return 0, err
	}
	if status >= http.StatusInternalServerError && a.Interrupted() != nil {
		return 0, a.Interrupted()
	}
	fate, err := q.wantedFate(ctx, a, status)
	if err != nil || fate == session.RollBack {
		return fate, err
	}

	failed := status >= http.StatusBadRequest
	if failed && ctx.Err() != nil {
		return 0, fault.CutShort(ctx.Err())
	}
	// A retry may get past what the database did to this attempt, so it must not get this answer.
	storesFailure := fate == session.RollBackAndStore || fate == session.Commit && failed
	if storesFailure && a.Interrupted() != nil {
		return 0, a.Interrupted()
	}
	switch keepsRefusal := fate == session.CommitAndForget && failed; {
	case keepsRefusal && q.served != nil:
		return q.served.KeepRefusal(ctx)
	case keepsRefusal:
		return serve.KeepRefusal(ctx, a, q.warn)
	case fate == session.RollBackAndStore && !q.settings.MayRewind:
		q.storeApart = true
		return session.RollBack, nil
	}
	return fate, nil
}

// wantedFate is the fate that the handler, the Config or the default asks for.
func (q *Request) wantedFate(ctx context.Context, a session.Attempt, status int) (session.Fate, error) {
	fate, chosen := q.served.Chosen()
	redirects := status == http.StatusTemporaryRedirect || status == http.StatusPermanentRedirect
	switch {
	case chosen:
	case redirects && !a.Used():
		// A router has said where to send this same request, which still needs its key.
		return session.RollBack, nil
	case q.helper.cfg.Fate != nil:
		byStatus := q.helper.cfg.Fate(status)
		if !byStatus.valid() {
			return 0, fmt.Errorf("idemhttp: Config.Fate returned %d for status %d, which is no Fate", byStatus, status)
		}
		fate = byStatus.inCore()
	case status < http.StatusBadRequest:
		fate = session.Commit
	case status < http.StatusInternalServerError && !slices.Contains(asksForRetry, status):
		fate = q.served.FateOfRefusal(ctx, status == http.StatusTooManyRequests)
	default:
		fate = session.RollBack
	}

	switch undoes := fate == session.RollBack || fate == session.RollBackAndStore; {
	case undoes && q.settings.LockOnly && status >= http.StatusInternalServerError:
		return session.RollBackAndStore, nil // which holds the key
	case undoes && (q.settings.LockOnly || q.settings.Keyless):
		return session.RollBack, nil
	}
	return fate, nil
}

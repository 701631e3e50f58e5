package idemhttp

import (
	"context"
	"fmt"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// A Fate is what becomes of a handler's writes and of its response. The response is
// sent in every case, but that a 5xx becomes a 503 if the database was the cause. So does
// a refusal whose writes were to be kept, if only a retry can keep them.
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
	// violation, is rolled back and the response is sent all the same.
	CommitAndForget
)

var allFates = []claim.Fate{claim.Commit, claim.RollBack, claim.RollBackAndStore, claim.CommitAndForget}

func (f Fate) valid() bool        { return Commit <= f && f <= CommitAndForget }
func (f Fate) inCore() claim.Fate { return allFates[f-Commit] }

func defaultFate(status int) Fate {
	if status < http.StatusBadRequest {
		return Commit
	}
	return RollBack
}

// KeepRefusals is a Config.Fate for handlers that were written for a pool, where a 4xx keeps
// what they wrote, such as a count of failed logins. It is [Commit] below 400,
// [CommitAndForget] for a 4xx, and [RollBack] from 500. A key then has one success at most,
// and each refusal before that keeps its own writes.
func KeepRefusals(status int) Fate {
	if http.StatusBadRequest <= status && status < http.StatusInternalServerError {
		return CommitAndForget
	}
	return defaultFate(status)
}

// SetFate overrules Config.Fate for the request that ctx belongs to. The last call counts, and
// the response is sent as it was written. It is for a status that does not tell what happened,
// such as a 200 whose body holds errors. If two middlewares each have a key for the request,
// it overrules only the inner one.
//
// It fails once the handler has returned, and if no middleware or interceptor has a transaction
// around the request: with a [Helper], or for a request that Methods or SkipKeyless passes through.
func SetFate(ctx context.Context, fate Fate) error {
	if !fate.valid() {
		return fmt.Errorf("pgidem: SetFate: %d is no Fate", fate)
	}
	if err := serve.SetFate(ctx, fate.inCore()); err != nil {
		return fmt.Errorf("pgidem: SetFate: %w", err)
	}
	return nil
}

// judge picks the fate of a response.
func (q *Request) judge(loan claim.Loan, response Response, settings *protocol.Settings) (claim.Fate, error) {
	if err := response.check(q.r.Method, q.helper.cfg.MaxResponseBytes); err != nil {
		return 0, err
	}
	status := q.helper.statusOf(q.r, q.w.Header(), response)
	fate, chosen := q.served.Chosen()
	if status >= http.StatusInternalServerError || chosen && fate == claim.RollBackAndStore {
		if err := loan.Interrupted(); err != nil {
			return 0, err
		}
	}
	if !chosen {
		if (status == http.StatusTemporaryRedirect || status == http.StatusPermanentRedirect) && !loan.Used() {
			// A router has said where to send this same request, which still needs its key.
			return claim.RollBack, nil
		}
		byStatus := q.helper.cfg.Fate(status)
		if !byStatus.valid() {
			return 0, fmt.Errorf("idemhttp: Config.Fate returned %d for status %d, which is no Fate", byStatus, status)
		}
		fate = byStatus.inCore()
	}
	store := fate == claim.RollBackAndStore && !settings.Keyless
	if settings.LockOnly {
		store = status >= http.StatusInternalServerError
	}
	ctx, keepsRefusal := q.r.Context(), fate == claim.CommitAndForget && status >= http.StatusBadRequest
	switch {
	case keepsRefusal && q.served != nil:
		return q.served.KeepRefusal(ctx)
	case keepsRefusal:
		return serve.KeepRefusal(ctx, loan, logName(q.r), q.helper.cfg.Logger, &q.helper.warnedUnkept)
	case fate == claim.Commit, fate == claim.CommitAndForget:
		return fate, nil
	case store && (settings.MayRewind || q.storeApart):
		return claim.RollBackAndStore, nil
	case store:
		q.storeApart = true
	case q.served != nil && q.helper.defaultFate && !chosen && status < http.StatusInternalServerError:
		q.served.Refused(ctx)
	}
	return claim.RollBack, nil
}

package standin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// A Driver says how to reach Postgres, and what programs can do that way.
type Driver struct {
	open func(connString string) (*service, error)
	// A verb that is listed twice is chosen twice as often.
	sendsOnDB, sendsInTx, nestings []verb
	// cancels says that a transaction ends with the context that it began under.
	cancels bool
	// copyHasSource says that the driver calls for a copy's rows.
	copyHasSource bool
}

// poolSize is more than any program holds at once.
const poolSize = 48

type work func(ctx context.Context, tx handle) error

var errMeant = errors.New("the program is meant to fail")

// A service is a pool, its stand-in, and the ways into an attempt.
type service struct {
	pool, standIn handle
	run           func(context.Context, pgidem.Key, work, ...pgidem.Option) error
	do            func(context.Context, handle, pgidem.Key, work) error
	middleware    func(idemhttp.Config) (func(http.Handler) http.Handler, error)
	requestTx     func(context.Context) handle
	inUse         func() int
	close         func()
}

// plainly runs p with no attempt.
func plainly(ctx context.Context, p program, r *run) (err error) {
	var tx handle
	if p.usesOwn {
		if tx, err = r.db.begin(ctx, begin); err != nil {
			return err
		}
	}
	r.fn(ctx, p, tx)
	if p.usesOwn {
		_ = tx.end(ctx, commit) // the final rows show if the program has aborted it
	}
	return nil
}

// attempt runs p in an attempt, and returns why that failed.
func (s *service) attempt(ctx context.Context, p program, r *run) error {
	key := pgidem.Key{Value: fmt.Sprint(r.firstLane)}
	fn := func(ctx context.Context, tx handle) error {
		r.fn(ctx, p, tx)
		if p.fails {
			return errMeant
		}
		return nil
	}
	var opts []pgidem.Option
	if p.repeatable {
		opts = append(opts, pgidem.WithIsolation(pgx.RepeatableRead))
	}
	switch p.way {
	case byRun:
		return s.run(ctx, key, fn, opts...)
	case byDo:
		tx, err := s.standIn.begin(ctx, begin)
		if err != nil {
			return err
		}
		// It commits after a failure too, since Do must have undone the work by itself.
		return errors.Join(s.do(ctx, tx, key, fn), tx.end(ctx, commit))
	default:
		return s.request(ctx, key, fn, opts)
	}
}

func (s *service) request(ctx context.Context, key pgidem.Key, fn work, opts []pgidem.Option) error {
	var failure, meant error
	middleware, err := s.middleware(idemhttp.Config{
		Scope: idemhttp.SingleTenant, Logger: slog.New(slog.DiscardHandler),
		Options: append(opts, pgidem.WithObserver(func(_ context.Context, e pgidem.Event) { failure = cmp.Or(e.Err, meant) })),
	})
	if err != nil {
		return err
	}
	request, response := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil), httptest.NewRecorder()
	request.Header.Set("Idempotency-Key", key.Value)
	middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if meant = fn(r.Context(), s.requestTx(r.Context())); meant != nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	})).ServeHTTP(response, request)
	if (response.Code == http.StatusCreated) != (failure == nil) {
		return fmt.Errorf("the status is %d, but the observer disagrees", response.Code)
	}
	return failure
}

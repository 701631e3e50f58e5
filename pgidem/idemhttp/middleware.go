package idemhttp

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Middleware returns a middleware that runs each covered request with a key in a transaction
// on pool, or an error if cfg is invalid. Handlers reach that transaction through a
// [pgidem.DB] or [Tx]. A handler's panic rolls back and goes on. A request with no key is left
// alone, unless its handler calls Tx or [SetFate].
//
// If a request passes through it twice, the outer one's transaction and settings hold,
// and the inner one only checks the key and the scope, unless it finds a key that the outer did not.
func Middleware(pool *pgxpool.Pool, cfg Config) (func(http.Handler) http.Handler, error) {
	return newMiddleware(onpgx.Pool{Pgx: pool}, cfg)
}

// MiddlewareSQL is [Middleware] for database/sql. Handlers reach the transaction through
// idemsql.NewDB or idemsql.Tx. A key adds no round trip on pgx's driver, and six on lib/pq.
func MiddlewareSQL(db *sql.DB, cfg Config) (func(http.Handler) http.Handler, error) {
	return newMiddleware(onsql.PoolOf(db), cfg)
}

func newMiddleware(pool serve.Pool, cfg Config) (func(http.Handler) http.Handler, error) {
	if pool.Check() != nil {
		return nil, errors.New("idemhttp: pool is nil")
	}
	helper, err := NewHelper(cfg)
	if err != nil {
		return nil, err
	}
	server := serve.NewServer(pool, cfg.WholePool, cfg.Logger)
	return func(next http.Handler) http.Handler { return &middleware{helper, server, next} }, nil
}

// Tx returns the transaction of the request that ctx belongs to, or nil if [Middleware]
// does not cover that request. It is like the one that [pgidem.Do] gives to fn: do not
// commit it, and do not use it once the handler has returned. Once a handler has called Tx,
// a 4xx rolls back by default.
//
// If the request has no key, the first call reads the rest of the body and begins the
// transaction. That fails the request, and each statement, if the response has begun, a DB has
// sent a write or has a transaction open, or AfterCommit has run a function. See Config.KeylessTx.
func Tx(ctx context.Context) pgx.Tx {
	a, err := serve.TakeTx[onpgx.Pool](ctx)
	if err != nil {
		return onpgx.FailedTx(err)
	}
	return onpgx.TxOf(a)
}

// Key returns the key of the request that ctx belongs to, if a middleware found one.
func Key(ctx context.Context) (key pgidem.Key, ok bool) {
	if served := serve.In(ctx); served != nil {
		key = pgidem.Key(served.Key)
	}
	return key, key.Value != ""
}

type middleware struct {
	*Helper
	server *serve.Server
	next   http.Handler
}

func (m *middleware) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !m.covers(r) {
		m.next.ServeHTTP(w, r)
		return
	}
	q := m.newRequest(w, r.WithContext(r.Context())) // a copy, because reading replaces the body
	defer q.Close()
	defer func() { copyPattern(r, q.r) }()
	outer, err := m.server.Outer(r.Context())
	if err != nil {
		m.refuse(w, r, fmt.Errorf("idemhttp: the middleware is %w", err))
		return
	}
	if err := q.readKey(); err != nil {
		q.reject(err)
		return
	}
	if _, err := outer.CheckInnerScope(r.Context(), q.askScope); err != nil {
		q.reject(scopeProblem(err))
		return
	}

	switch keyless := q.settings.Keyless; {
	case outer != nil && (keyless || q.Key.Value == outer.Key.Value):
		if m.cfg.KeylessTx {
			_ = outer.Begin() // if that fails, the outer one answers
		}
		m.handOn(q)
	case keyless && m.cfg.SkipKeyless && !q.body.Touched():
		q.r = r
		m.next.ServeHTTP(w, r)
	case keyless && m.cfg.SkipKeyless:
		m.handOn(q)
	case keyless && !m.cfg.KeylessTx:
		m.serveKeyless(q)
	default:
		m.serveInTx(q)
	}
}

// handOn runs the handler with no attempt of this middleware's.
func (m *middleware) handOn(q *Request) {
	defer removeForm(q.r, q.r.MultipartForm)
	m.next.ServeHTTP(q.w, q.r)
}

func (m *middleware) serveInTx(q *Request) {
	if err := q.prepareAttempt(); err != nil {
		q.reject(err)
		return
	}
	attempt := func(handler func(context.Context, *serve.Request) (Response, error)) (claim.Result[Response], error) {
		return serve.Handle(q.r.Context(), m.server, record.Key(q.Key), q.Fingerprint, handler, q.settings)
	}
	result, err := attempt(func(ctx context.Context, served *serve.Request) (Response, error) {
		rec := q.newRecorder()
		rec.hold()
		return m.record(q, served, rec, rec, q.r.WithContext(ctx))
	})
	if response := result.Value; err == nil && q.storeApart {
		// The work has been rolled back with the first claim. If a duplicate has come in between, its answer counts.
		q.settings.MayRewind = true
		q.leaveRoom() // since those who wait for it may have all the connections
		result, err = attempt(func(context.Context, *serve.Request) (Response, error) { return response, nil })
	}
	q.Write(pgidem.Result[Response](result), err)
}

// record runs the handler with w, which leads to rec, and returns the response that it would have sent.
func (m *middleware) record(q *Request, served *serve.Request, rec *recorder, w http.ResponseWriter, r *http.Request) (Response, error) {
	q.served = served
	defer removeForm(r, r.MultipartForm)
	defer copyPattern(q.r, r)
	response, err := rec.serve(r.Context(), func() { m.next.ServeHTTP(w, r) })
	served.Route, served.Path = route(r), unroutedPath(r) // a router inside the middleware has set the pattern by now
	if err == nil && rec.isHeld() {
		response.Body, err = q.recordedBody(r.Context())
	}
	return response, err
}

// copyPattern lets outer middleware see the route that an inner router has set on a copy of its request.
func copyPattern(to, from *http.Request) {
	if to.Pattern != from.Pattern {
		to.Pattern = from.Pattern
	}
}

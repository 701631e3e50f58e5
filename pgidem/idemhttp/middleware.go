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
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Middleware returns a middleware that runs each covered request in a transaction on
// pool, or an error if cfg is invalid. Handlers reach that transaction through a
// [pgidem.DB] or [Tx]. A handler's panic rolls back and goes on.
//
// If a request passes through it twice, the outer one's transaction and settings hold,
// and the inner one only checks the key, unless it finds a key that the outer did not.
func Middleware(pool *pgxpool.Pool, cfg Config) (func(http.Handler) http.Handler, error) {
	return newMiddleware(onpgx.Pool{Pgx: pool}, cfg)
}

// MiddlewareSQL is [Middleware] for database/sql. Handlers reach the transaction through
// idemsql.NewDB or idemsql.Tx. A key adds no round trip on pgx's driver, and one on lib/pq.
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
// commit it, and do not use it once the handler has returned.
func Tx(ctx context.Context) pgx.Tx { return onpgx.TxOf(serve.In(ctx).Loan()) }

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
	ctx, original := r.Context(), r
	r = r.WithContext(ctx) // a copy, because reading replaces the body
	body := m.newSpool(r)
	defer body.Close()
	outer, err := m.server.Outer(ctx)
	if err != nil {
		m.refuse(w, r, fmt.Errorf("idemhttp: the middleware is %w", err))
		return
	}
	if outer != nil || m.cfg.SkipKeyless {
		// A key that this middleware would refuse goes on to read, which does so.
		if value, err := m.keyValue(r, body); err == nil && (value == "" || outer != nil && value == outer.Key.Value) {
			if outer == nil && !body.Touched() {
				r = original
			} else {
				defer removeForm(r, r.MultipartForm)
			}
			m.next.ServeHTTP(w, r)
			return
		}
	}

	req, ok := m.read(w, r, body)
	if !ok || m.answerFromFormerKey(ctx, req) {
		return
	}

	handle := func(ctx context.Context, served *serve.Request) (Response, error) {
		req.served = served
		served.Allow(allFates...)
		return m.record(w, r.WithContext(ctx), served)
	}
	result, err := serve.Handle(ctx, m.server, record.Key(req.Key), req.Fingerprint, handle, protocol.Options(req.Options))
	if err == nil && req.storeApart {
		result, err = m.storeApart(ctx, req, result.Value)
	}
	req.Write(pgidem.Result[Response](result), err)
}

// storeApart claims the key again, for a response whose work has been rolled back with the
// first claim. If a duplicate has come in between, its answer counts.
func (m *middleware) storeApart(ctx context.Context, req *Request, response Response) (claim.Result[Response], error) {
	req.Options = append(req.Options, func(s *protocol.Settings) error {
		s.MayRewind = true
		return nil
	})
	return serve.Handle(ctx, m.server, record.Key(req.Key), req.Fingerprint,
		func(context.Context, *serve.Request) (Response, error) { return response, nil }, protocol.Options(req.Options))
}

// record runs the handler and returns the response that it would have sent.
func (m *middleware) record(w http.ResponseWriter, r *http.Request, served *serve.Request) (Response, error) {
	defer removeForm(r, r.MultipartForm)
	response, err := newRecorder(w, &m.cfg).serve(m.next, r)
	served.Route, served.Path = route(r), unroutedPath(r) // a router inside the middleware has set the pattern by now
	return response, err
}

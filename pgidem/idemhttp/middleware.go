package idemhttp

import (
	"context"
	"errors"
	"net/http"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// Middleware returns a middleware that runs each covered request in a transaction on
// pool, or an error if cfg is invalid. A handler's panic rolls back and goes on.
//
// If a request passes through it twice, the outer one's transaction and settings hold,
// and the inner one only checks the key, unless it finds a key that the outer did not.
func Middleware(pool *pgxpool.Pool, cfg Config) (func(http.Handler) http.Handler, error) {
	if pool == nil {
		return nil, errors.New("idemhttp: pool is nil")
	}
	helper, err := NewHelper(cfg)
	if err != nil {
		return nil, err
	}
	return func(next http.Handler) http.Handler { return &middleware{helper, pool, next} }, nil
}

// Tx returns the transaction of the request that ctx belongs to, or nil if [Middleware]
// does not cover that request. It is like the one that [pgidem.Do] gives to fn: do not
// commit it, and do not use it once the handler has returned.
func Tx(ctx context.Context) pgx.Tx { return activeIn(ctx).tx }

// Key returns the key of the request that ctx belongs to, if [Middleware] found one.
func Key(ctx context.Context) (key pgidem.Key, ok bool) {
	key = activeIn(ctx).key
	return key, key.Value != ""
}

// active is what a handler's context knows of the middleware around it.
type active struct {
	pool *pgxpool.Pool
	tx   pgx.Tx
	key  pgidem.Key
}

type activeKey struct{}

func activeIn(ctx context.Context) active {
	a, _ := ctx.Value(activeKey{}).(active)
	return a
}

type middleware struct {
	*Helper
	pool *pgxpool.Pool
	next http.Handler
}

func (m *middleware) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !m.covers(r) {
		m.next.ServeHTTP(w, r)
		return
	}
	ctx := r.Context()
	r = r.WithContext(ctx) // a copy, because reading replaces the body
	body := m.newSpool(r)
	defer body.Close()
	outer := activeIn(ctx)
	if outer.tx != nil {
		if outer.pool != m.pool {
			m.refuse(w, r, errors.New("idemhttp: the middleware is applied twice, with different pools"))
			return
		}
		// A key that this middleware would refuse goes on to read, which does so.
		if value, err := m.keyValue(r, body); err == nil && (value == "" || value == outer.key.Value) {
			defer removeForm(r, r.MultipartForm)
			m.next.ServeHTTP(w, r)
			return
		}
	}

	req, ok := m.read(w, r, body)
	if !ok || m.answerFromFormerKey(ctx, outer.tx, req) {
		return
	}

	handle := func(ctx context.Context, tx pgx.Tx) (Response, error) {
		return m.record(w, r.WithContext(context.WithValue(ctx, activeKey{}, active{m.pool, tx, req.Key})), tx)
	}
	if outer.tx != nil {
		req.Write(pgidem.Do(ctx, outer.tx, req.Key, req.Fingerprint, handle, req.Options...))
	} else {
		req.Write(pgidem.Run(ctx, m.pool, req.Key, req.Fingerprint, handle, req.Options...))
	}
}

// record runs the handler and returns the response that it would have sent.
func (m *middleware) record(w http.ResponseWriter, r *http.Request, tx pgx.Tx) (Response, error) {
	defer removeForm(r, r.MultipartForm)
	response, err := newRecorder(w, &m.cfg).serve(m.next, r)

	// A handler rarely tells a lost connection or a serialization failure from a bug.
	// Its client should hear that a retry is worthwhile, and no such 500 may be stored.
	if err != nil || m.statusOf(r, w.Header(), response) >= http.StatusInternalServerError {
		if broken := protocol.Broken(tx); broken != nil && protocol.Transient(broken) {
			return Response{}, broken
		}
	}
	return response, err
}

package idemgin

import (
	"context"
	"database/sql"
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Middleware is [idemhttp.Middleware] for Gin: for a covered request with a key, it runs the
// rest of the chain in a transaction on pool. The functions of cfg reach the Gin context through
// [Context]. A handler that writes nothing means 200, whatever cfg.ImplicitOK says.
func Middleware(pool *pgxpool.Pool, cfg idemhttp.Config) (gin.HandlerFunc, error) {
	return newMiddleware(idemhttp.Middleware, pool, cfg)
}

// MiddlewareSQL is [Middleware] for database/sql.
func MiddlewareSQL(db *sql.DB, cfg idemhttp.Config) (gin.HandlerFunc, error) {
	return newMiddleware(idemhttp.MiddlewareSQL, db, cfg)
}

// Context returns the Gin context of a request that the middleware has given to a function
// of its Config, so that Scope can read what authentication has stored with c.Set. Read the
// body from r, and not through the result. It returns nil for a request from elsewhere.
func Context(r *http.Request) *gin.Context {
	if x := exchangeOf(r); x != nil {
		return x.c
	}
	return nil
}

type middleware struct {
	// idempotent is idemhttp's middleware around resume.
	idempotent http.Handler
	fate       func(status int) idemhttp.Fate
}

func newMiddleware[Pool any](build func(Pool, idemhttp.Config) (func(http.Handler) http.Handler, error),
	pool Pool, cfg idemhttp.Config,
) (gin.HandlerFunc, error) {
	// Silence with an error never gets as far as this setting; see fail.
	cfg.ImplicitOK = true
	wrap, err := build(pool, cfg)
	if err != nil {
		return nil, err
	}
	m := &middleware{fate: cfg.Fate}
	m.idempotent = wrap(http.HandlerFunc(m.resume))
	return m.handle, nil
}

// An exchange is one request's way through the middleware.
type exchange struct {
	c      *gin.Context
	client *clientWriter
	// resumed is true once the rest of the chain has run, or is running as it would without us.
	resumed bool
	// open is true if the chain has left the status for outer middleware to change.
	open bool
	// inTx is the context that the chain is running on, if it has had a transaction from the start.
	inTx *gin.Context
}

type exchangeKey struct{}

func exchangeOf(r *http.Request) *exchange {
	x, _ := r.Context().Value(exchangeKey{}).(*exchange)
	return x
}

func (m *middleware) handle(c *gin.Context) {
	if outer := exchangeOf(c.Request); outer != nil && outer.inTx == c && wasReset(c) {
		panic(errHandleContext) // for nextInTx
	}
	x := &exchange{c: c, client: &clientWriter{ResponseWriter: c.Writer}}
	defer func() {
		// After a replay, a refusal or a panic, Gin would go on to the next handler.
		if !x.resumed {
			c.Abort()
		}
	}()
	r := c.Request.WithContext(context.WithValue(c.Request.Context(), exchangeKey{}, x))
	r.Pattern, r.Body = c.FullPath(), bodyOf(c)
	m.idempotent.ServeHTTP(x.client, r)
	if !x.open && !x.client.hasBody {
		c.Writer.WriteHeaderNow()
	}
}

// resume runs the rest of the chain. idemhttp hands on the writer that it was given
// unless it has begun an attempt, or may do so.
func (m *middleware) resume(w http.ResponseWriter, r *http.Request) {
	x := exchangeOf(r)
	if w == x.client {
		x.pass(r)
	} else {
		m.attempt(x, w, r)
	}
}

// pass runs the chain of a request that is not covered, or that an outer middleware covers.
func (x *exchange) pass(r *http.Request) {
	x.resumed, x.open = true, true
	if _, unread := r.Body.(*boundBody); !unread {
		x.c.Request.Body = r.Body // a copy, if Config.Key has read it
	}
	// A net/http middleware around the engine, or idemtest, knows nothing of c.
	if ctx := x.c.Request.Context(); x.c.Value(pgidem.ContextKey) == nil && serve.In(ctx) != nil {
		defer join(ctx, x.c)()
	}
	x.c.Next()
}

// attempt runs the chain in the transaction that r has or may get, with its response going to recorder.
func (m *middleware) attempt(x *exchange, recorder http.ResponseWriter, r *http.Request) {
	c, served := x.c, serve.In(r.Context())
	outerContext, errorsBefore, sentBefore := c.Request.Context(), len(c.Errors), x.client.Written()
	w := &handlerWriter{ResponseWriter: c.Writer, recorder: recorder, served: served, status: c.Writer.Status(), size: unwritten}
	defer w.close()
	defer func() {
		// Outer middleware still gets the form that the handler has parsed.
		if c.Writer = x.client.ResponseWriter; !served.Passes() {
			c.Request = c.Request.WithContext(outerContext)
		}
	}()
	c.Request, c.Writer = r, w
	defer join(r.Context(), c)()

	reset := x.next(!served.Passes())
	x.resumed, x.open = true, !w.Written()

	switch {
	case served.Passes():
	case x.client.Written() && !sentBefore && !w.sent:
		served.Warn(r.Context(), bypassed)
		w.WriteHeader(x.client.Status())
	case reset:
		served.Fail(errHandleContext)
	case w.mayStop.Load() && r.Context().Err() != nil && w.status < http.StatusBadRequest: // a stream that may be cut short
		served.Fail(r.Context().Err())
	case len(c.Errors) > errorsBefore || w.failedLate:
		m.fail(x, w, r)
	}
}

// next runs the rest of the chain, and reports whether that called Engine.HandleContext in spite of its transaction.
func (x *exchange) next(hasTx bool) (reset bool) {
	c := x.c
	if hasTimeout(c) {
		var merge func()
		c, merge = fork(c)
		defer merge()
	}
	if !hasTx {
		c.Next()
		return false
	}
	x.inTx = c
	defer func() { x.inTx = nil }()
	nextInTx(c)
	return wasReset(c)
}

// join makes c stand for the attempt of ctx until leave is called.
func join(ctx context.Context, c *gin.Context) (leave func()) {
	before, _ := c.Get(pgidem.ContextKey)
	c.Set(pgidem.ContextKey, ctx)
	return func() { c.Set(pgidem.ContextKey, before) }
}

//go:build unix

package server

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"net/http"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

type result = pgidem.Result[idemhttp.Response]

// addWays adds ways in that all store the same row for a request, as the release does.
func (s *Server) addWays(hookFile string, cfg idemhttp.Config) error {
	middleware, err := idemhttp.Middleware(s.Pool, cfg)
	if err != nil {
		return err
	}
	middlewareSQL, err := idemhttp.MiddlewareSQL(s.SQL, cfg)
	if err != nil {
		return err
	}
	if s.helper, err = idemhttp.NewHelper(cfg); err != nil {
		return err
	}
	onPgx := driver[pgx.Tx]{s, s.inTx, func(tx pgx.Tx) Query { return on(tx.QueryRow) }}
	onSQL := driver[*sql.Tx]{s, s.inSQLTx, func(tx *sql.Tx) Query { return on(tx.QueryRowContext) }}
	viaTx := func(ctx context.Context, value any, sql string, args ...any) error {
		return idemhttp.Tx(ctx).QueryRow(ctx, sql, args...).Scan(value)
	}
	s.Ways = map[string]http.Handler{
		"middleware":         middleware(s.handler(viaTx)),
		"middleware with DB": middleware(s.handler(s.ViaDB)),
		"MiddlewareSQL":      middlewareSQL(s.handler(s.ViaSQL)),
		"existing":           middleware(s.existing(onDB(pgidem.NewDB(s.Pool)), hookFile)),
		"existing on SQL":    middlewareSQL(s.existing(onSQLDB(idemsql.NewDB(s.SQL)), hookFile)),
		"Run": s.helped(func(r *http.Request, req *idemhttp.Request) (result, error) {
			return pgidem.Run(r.Context(), s.Pool, req.Key, req.Fingerprint, onPgx.work, req.Options...)
		}),
		"idemsql.Run": s.helped(func(r *http.Request, req *idemhttp.Request) (result, error) {
			return idemsql.Run(r.Context(), s.SQL, req.Key, req.Fingerprint, onSQL.work, req.Options...)
		}),
		"Do":              onPgx.do(pgidem.Do),
		"idemsql.Do":      onSQL.do(idemsql.Do),
		"DoBatch":         onPgx.doBatch(pgidem.DoBatch),
		"idemsql.DoBatch": onSQL.doBatch(idemsql.DoBatch),
	}
	return nil
}

func (s *Server) handler(query Query) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := s.Work(r.Context(), query)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		_, _ = io.WriteString(w, body)
	}
}

func (s *Server) helped(call func(*http.Request, *idemhttp.Request) (result, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if req, ok := s.helper.Read(w, r); ok {
			defer req.Close()
			req.Write(call(r, req))
		}
	}
}

// Do and DoBatch leave the timeout to their caller.
var limitIdle = fmt.Sprint("SET LOCAL idle_in_transaction_session_timeout = ", idleTimeout.Milliseconds())

func (s *Server) inTx(ctx context.Context, fn func(pgx.Tx) error) error {
	tx, err := s.Pool.BeginTx(ctx, pgx.TxOptions{BeginQuery: "BEGIN; " + limitIdle})
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx)
	if err := fn(tx); err != nil {
		return err
	}
	// Cancelling a COMMIT ends its wait for the standby, and a retry then replays it.
	return tx.Commit(context.WithoutCancel(ctx))
}

func (s *Server) inSQLTx(ctx context.Context, fn func(*sql.Tx) error) error {
	// The COMMIT has the context of BeginTx.
	tx, err := s.SQL.BeginTx(context.WithoutCancel(ctx), nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if _, err := tx.ExecContext(ctx, limitIdle); err != nil {
		return err
	}
	if err := fn(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// A driver is what differs between pgx and database/sql.
type driver[Tx any] struct {
	*Server
	transact func(context.Context, func(Tx) error) error
	query    func(Tx) Query
}

func created(body string) idemhttp.Response {
	return idemhttp.Response{Status: http.StatusCreated, Body: []byte(body)}
}

func (d driver[Tx]) work(ctx context.Context, tx Tx) (idemhttp.Response, error) {
	body, err := d.Work(ctx, d.query(tx))
	return created(body), err
}

func (d driver[Tx]) do(
	do func(context.Context, Tx, pgidem.Key, []byte, func(context.Context, Tx) (idemhttp.Response, error), ...pgidem.Option) (result, error),
) http.Handler {
	return d.helped(func(r *http.Request, req *idemhttp.Request) (got result, err error) {
		err = d.transact(r.Context(), func(tx Tx) (err error) {
			got, err = do(r.Context(), tx, req.Key, req.Fingerprint, d.work, req.Options...)
			return err
		})
		return got, err
	})
}

//go:build unix

package server

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem"
)

// Refusal stands where a key would in the line of a hook that follows a refusal.
const Refusal = "refusal"

// A transact runs fn in a transaction on a stand-in, and commits that.
type transact func(ctx context.Context, fn func(Query) error) error

func onDB(db *pgidem.DB) transact {
	return func(ctx context.Context, fn func(Query) error) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return fn(on(tx.QueryRow)) })
	}
}

func onSQLDB(db *sql.DB) transact {
	return func(ctx context.Context, fn func(Query) error) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer tx.Rollback()
		if err := fn(on(tx.QueryRowContext)); err != nil {
			return err
		}
		return tx.Commit()
	}
}

// existing is a handler as it was written for a pool: it commits, and then tells the world.
// With X-Refuse it notes a refusal, as of a wrong password, and answers 401. With X-Fail it
// answers 503 once it has given its hook.
func (s *Server) existing(inTx transact, hookFile string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, key, status, body := r.Context(), r.Header.Get("Idempotency-Key"), http.StatusCreated, ""
		err := inTx(ctx, func(query Query) (err error) {
			if r.Header.Get("X-Refuse") != "" {
				key, status = Refusal, http.StatusUnauthorized
				return query(ctx, &body, "INSERT INTO refusals VALUES ($1) RETURNING nonce", rand.Text())
			}
			body, err = s.Work(ctx, query)
			return err
		})
		if err == nil {
			err = pgidem.AfterCommit(ctx, func(context.Context) { appendLine(hookFile, key+" "+body) })
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		if r.Header.Get("X-Fail") != "" {
			status = http.StatusServiceUnavailable
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// appendLine leaves a trace that outlives the process, and that no rollback undoes.
func appendLine(path, line string) {
	if file, err := os.OpenFile(path, os.O_APPEND|os.O_WRONLY, 0); err == nil {
		defer file.Close()
		_, _ = fmt.Fprintln(file, line) // the checker misses a line that is not there
	}
}

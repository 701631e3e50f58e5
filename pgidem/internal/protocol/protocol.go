// Package protocol is what the interceptors' modules import of the core. A user may pair a
// released interceptor with any later core, so nothing here may go or change. The rest of
// this module needs only Settings, which pgidem.Option takes, and the functions that apply it.
package protocol

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

//nolint:revive // documented where they are declared
type (
	Key          = record.Key
	Codec[T any] = record.Codec[T]
	Fate         = claim.Fate
	Server       = serve.Server
	Request      = serve.Request
)

//nolint:revive // likewise
const (
	Commit, RollBack = claim.Commit, claim.RollBack
	CommitAndForget  = claim.CommitAndForget
	Error, Invalid   = claim.Error, claim.Invalid
	MaxResultBytes   = record.MaxResultBytes
)

//nolint:revive // likewise
var CheckScope, CheckValue, Transient = record.CheckScope, record.CheckValue, fault.Transient

// Settings is what a pgidem.Option changes. An alias would change the type of Option.
type Settings claim.Settings

// Report is claim.Settings.Report.
func (s *Settings) Report(ctx context.Context, start time.Time, operation, outcome string, err error) {
	(*claim.Settings)(s).Report(ctx, start, operation, outcome, err)
}

// Apply sets s to the defaults as changed by opts.
func Apply[O ~func(*Settings) error](s *Settings, opts []O) error {
	*s = Settings(claim.Defaults)
	for _, opt := range opts {
		if opt == nil {
			return errors.New("pgidem: an option is nil")
		}
		if err := opt(s); err != nil {
			return err
		}
	}
	return nil
}

// Options is Apply in the form that the layers below take.
func Options[O ~func(*Settings) error](opts []O) claim.Options {
	return func(s *claim.Settings) error { return Apply((*Settings)(s), opts) }
}

// A Database is a pool of either driver.
type Database struct {
	Pool *pgxpool.Pool
	SQL  *sql.DB
	// found is what SQLDatabase has found out about SQL.
	found onsql.Pool
}

// SQLDatabase is onsql.PoolOf.
func SQLDatabase(db *sql.DB) Database {
	pool := onsql.PoolOf(db)
	return Database{SQL: pool.DB, found: pool}
}

func (d Database) pool() serve.Pool {
	if d.Pool != nil {
		return onpgx.Pool{Pgx: d.Pool}
	}
	d.found.DB = d.SQL
	return d.found
}

// Check returns an error if there is no pool.
func (d Database) Check() error { return d.pool().Check() }

// NewServer is serve.NewServer.
func NewServer(db Database, wholePool bool, logger *slog.Logger) *Server {
	return serve.NewServer(db.pool(), wholePool, logger)
}

// An Attempt is a request and its context.
type Attempt struct {
	context.Context
	*serve.Request
}

// Served is serve.In.
func Served(ctx context.Context) *Attempt {
	if r := serve.In(ctx); r != nil {
		return &Attempt{ctx, r}
	}
	return nil
}

// Tx returns the guarded transaction, or nil unless a is a request on pgx.
func (a *Attempt) Tx() pgx.Tx {
	if a == nil {
		return nil
	}
	return onpgx.TxOf(a.Loan())
}

// Interrupted is claim.Loan.Interrupted.
func (a *Attempt) Interrupted() error { return a.Loan().Interrupted() }

// Reserve is serve.Request.Reserve.
func Reserve(ctx context.Context, outer *Request, key Key, fingerprint []byte, settings Settings) error {
	return outer.Reserve(ctx, key, fingerprint, claim.Settings(settings))
}

// Replies is claim.Replies.
type Replies[T any] struct {
	Codec[T]
	Judge func(*Attempt, T) (Fate, error)
}

// Serve is serve.Handle. One of opts sets Settings.Replies to a Replies[T] with a Judge.
func Serve[T any, O ~func(*Settings) error](
	ctx context.Context, s *Server, key Key, fingerprint []byte, handle func(*Attempt) (T, error), opts []O,
) (claim.Result[T], error) {
	var a Attempt
	return serve.Handle(ctx, s, key, fingerprint, func(ctx context.Context, r *serve.Request) (T, error) {
		a = Attempt{ctx, r}
		return handle(&a)
	}, func(set *claim.Settings) error {
		err := Apply((*Settings)(set), opts)
		if replies, ok := set.Replies.(Replies[T]); ok {
			set.Replies = claim.Replies[T]{Codec: replies.Codec, Judge: func(_ claim.Loan, value T) (Fate, error) { return replies.Judge(&a, value) }}
		}
		return err
	})
}

// Package fault names what can go wrong, and says whether a retry may get past it.
package fault

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Package pgidem exports and documents these.
var (
	ErrInvalidKey       = errors.New("pgidem: invalid key")
	ErrInFlight         = errors.New("pgidem: another attempt with this key is in flight")
	ErrMismatch         = errors.New("pgidem: this key was used with a different fingerprint")
	ErrNoResult         = errors.New("pgidem: the work for this key is done, but no result was kept")
	ErrUnreadableResult = errors.New("pgidem: the work for this key is done, but its result cannot be read")
	ErrNotMigrated      = errors.New("pgidem: the schema is missing or out of date; run migrations.Up, or apply its SQL files")
	ErrOutcomeUnknown   = errors.New("pgidem: the answer to COMMIT was lost; retry with the same key")
)

// Users see these by their text alone.
var (
	ErrNilPool         = errors.New("pgidem: pool is nil")
	ErrUnreadableSteps = errors.New("pgidem: the work for this key is unfinished, and its stored steps cannot be read")
	ErrNilTx           = errors.New("pgidem: tx is nil")
	ErrTxEnded         = errors.New("pgidem: fn ended the transaction itself, so no result was stored")
	ErrRowsOpen        = errors.New("pgidem: fn returned with rows or batch results still open")
	ErrRolledBack      = errors.New("pgidem: the work was rolled back")
	ErrMustNotCommit   = errors.New("pgidem: fn must not commit; its writes commit together with the result")
	ErrCalledRollback  = fmt.Errorf("pgidem: fn called Rollback: %w", ErrTxClosed)
	ErrConnectionLost  = errors.New("pgidem: the connection to Postgres was lost")
	ErrAborted         = errors.New("pgidem: a statement in fn failed, which aborted the transaction")
	ErrStaleSnapshot   = errors.New("pgidem: the attempt has lost a conflict with another transaction and needs a new snapshot, so only a retry of the whole attempt can succeed")
	ErrDeadlocks       = errors.New("pgidem: the attempt has met a second deadlock, and keeps the locks of its earlier transactions, so only a retry of the whole attempt can succeed")
	ErrStandby         = errors.New("the server is a standby")
	ErrNoConnection    = errors.New("no connection from the pool")
	ErrNoRoom          = errors.New("no room for a body")
	errClaimGone       = errors.New("pgidem: the claim is gone: the work ended the transaction or removed its own key")
)

const hasEnded = "pgidem: the context is that of an attempt that has ended, "

// These are the errors of a call that comes after its attempt.
var (
	ErrNotKept = fmt.Errorf(hasEnded+"and its work was not kept; pass the context through pgidem.Detach "+
		"to use the pool regardless: %w", ErrTxClosed)
	ErrUnseen = fmt.Errorf(hasEnded+"and has not seen it commit; begin the transaction on DB, "+
		"or pass the context through pgidem.Detach to use the pool regardless: %w", ErrTxClosed)
)

// These are pgx's, and mean the same on either driver.
var (
	ErrTxClosed         = pgx.ErrTxClosed
	ErrCommitRolledBack = pgx.ErrTxCommitRollback
)

// SQLSTATEs.
const (
	SerializationFailure = "40001"
	deadlock             = "40P01"
	InTransaction        = "25001"
	AlreadyAborted       = "25P02"
	IdleTimedOut         = "25P03"
	ReadOnly             = "25006"
	LockTimedOut         = "55P03"
	txTimedOut           = "25P04"
	queryCancelled       = "57014"
	DuplicateCursor      = "42P03"
	NotSupported         = "0A000"
	noPrivilege          = "42501"
	noSchema             = "3F000"
	noFunction           = "42883"
	noTable              = "42P01"
	noColumn             = "42703"
	badCast              = "22P02"
	badEncoding          = "22021"
	untranslatable       = "22P05"
)

// SQLState returns the code of an error from Postgres, through pgx, lib/pq or bun's pgdriver, or "".
func SQLState(err error) string {
	if err == nil {
		return ""
	}
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	var fields interface{ Field(byte) string }
	if errors.As(err, &fields) {
		return fields.Field('C')
	}
	return ""
}

// Explain wraps the error of one of the library's own statements, adding the
// remedy where there is a known one.
func Explain(action string, err error) error {
	switch SQLState(err) {
	case noSchema, noFunction, noTable, noColumn:
		return fmt.Errorf("%w: %w", ErrNotMigrated, err)
	case ReadOnly:
		return fmt.Errorf("pgidem: %s: the transaction is read-only or the server is a standby: %w", action, err)
	case noPrivilege:
		return fmt.Errorf("pgidem: %s: the role needs USAGE on the schema pgidem and SELECT, INSERT, UPDATE and DELETE on pgidem.keys: %w", action, err)
	case badEncoding, untranslatable:
		return fmt.Errorf("pgidem: %s: the database's encoding cannot hold the scope; keep scopes to ASCII there: %w", action, err)
	}
	return fmt.Errorf("pgidem: %s: %w", action, err)
}

// ExplainStoring is Explain for the statement that completes a claim.
func ExplainStoring(err error) error {
	switch SQLState(err) {
	case badCast:
		return errClaimGone
	case noPrivilege:
		// The claim had the privileges.
		return Explain("store the result, as the role that fn has set", err)
	}
	return Explain("store the result", err)
}

// CommitRefused reports whether err, in answer to a COMMIT, proves a rollback. Errors of
// the connection, the server or its storage prove nothing: they may follow the commit, or
// come from a pooler or from a Citus coordinator that has lost a worker.
func CommitRefused(err error) bool {
	state := SQLState(err)
	return state != "" && !hasClass(state, "08", "53", "57", "58", "XX", txTimedOut)
}

// ExplainCommit says of the error of a COMMIT, which may be nil, whether the outcome is known.
func ExplainCommit(err error) error {
	switch {
	case err == nil:
		return nil
	case CommitRefused(err), errors.Is(err, ErrCommitRolledBack):
		return fmt.Errorf("pgidem: commit: %w", err)
	}
	return OutcomeUnknown(err)
}

func hasClass(state string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(state, prefix) })
}

// Join leaves err as it is unless there is another.
func Join(err, other error) error {
	if other == nil {
		return err
	}
	return errors.Join(err, other)
}

// OutcomeUnknown is ErrOutcomeUnknown with its cause.
func OutcomeUnknown(cause error) error { return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause) }

// Broken is a state of the transaction and the error of fn's that led to it. It
// leaves out that error's text, which may quote a request and is bound for a log.
func Broken(state, cause error) error { return &brokenError{state, cause} }

type brokenError struct{ state, cause error }

func (e *brokenError) Error() string {
	if errors.Is(e.state, ErrConnectionLost) && wasStopped(e.cause) {
		return fmt.Sprintf("%v: a statement was stopped, as at the deadline of its context", e.state)
	}
	if code := SQLState(e.cause); code != "" {
		return fmt.Sprintf("%v (SQLSTATE %s)", e.state, code)
	}
	return e.state.Error()
}

func (e *brokenError) Is(target error) bool { return target == e.state }
func (e *brokenError) Unwrap() error        { return e.cause }

// Transient reports whether the same request may well succeed if it is sent again.
func Transient(err error) bool {
	var (
		network net.Error
		connect *pgconn.ConnectError
	)
	for _, target := range []error{
		ErrOutcomeUnknown, ErrStaleSnapshot, ErrStandby, ErrNoConnection, ErrNoRoom, ErrConnectionLost,
		pgconn.ErrConnClosed, io.ErrUnexpectedEOF, context.Canceled, driver.ErrBadConn, sql.ErrConnDone,
	} {
		if errors.Is(err, target) {
			return true
		}
	}
	// The classes are connection, rollback, resources and operator intervention.
	return hasClass(SQLState(err), "08", "40", "53", "57", ReadOnly, IdleTimedOut, txTimedOut, LockTimedOut) ||
		errors.As(err, &network) || errors.As(err, &connect)
}

// InStep names the Step or the Call that has met cause.
func InStep(name string, cause error) error { return fmt.Errorf("pgidem: step %q: %w", name, cause) }

// CutShort is the error of work whose context has ended with cause. It may have given up halfway for that.
func CutShort(cause error) error { return fmt.Errorf("pgidem: the work is rolled back: %w", cause) }

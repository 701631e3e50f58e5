package lend

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

// A nestedTx is a transaction that fn has begun on a DB: a savepoint in the loan's.
//
// Its rollback undoes whatever was sent while it was open, so other goroutines wait for
// its end. Its own goroutine cannot wait, and what that sends through DB goes inside.
type nestedTx struct {
	owner string
	// shared is true if it holds a write that was not sent through it.
	shared, ended bool
}

// goroutine identifies the calling goroutine.
func goroutine() string {
	var trace [32]byte
	id, _, _ := strings.Cut(string(trace[:runtime.Stack(trace[:], false)]), "[")
	return id
}

var onlyReads = regexp.MustCompile(`(?is)^(\s|--[^\n]*\n|/\*.*?\*/)*(select|show)\b`)

// mayEnterNested reports whether h may send query while other transactions are open.
func (h Handle) mayEnterNested(query string) bool {
	others := h.loan.nested[slices.Index(h.loan.nested, h.nested)+1:]
	if len(others) == 0 {
		return true
	}
	if others[len(others)-1].owner != goroutine() {
		return false
	}
	for _, n := range others {
		n.shared = n.shared || !onlyReads.MatchString(query)
	}
	return true
}

var strictness = map[string]int{"": 0, "read uncommitted": 0, "read committed": 0, "repeatable read": 1, "serializable": 2}

// Begin opens a nestedTx and returns its handle, unless the loan's isolation is weaker than level.
func (l *Loan) Begin(ctx context.Context, level string, readOnly bool) (Handle, error) {
	n, command := &nestedTx{owner: goroutine()}, db.BeginNest
	if readOnly {
		command += ";" + db.ReadOnly // until the savepoint ends
	}
	refusal, err := Send(ctx, l.DB(), command, false, func() (refusal, err error) {
		if wanted, known := strictness[level]; wanted > 0 || !known {
			if has, err := l.Conn.Isolation(ctx); err != nil {
				return nil, err
			} else if !known || strictness[has] < wanted {
				return fmt.Errorf("pgidem: BeginTx asks for %q, but the attempt that it would join is at %q; "+
					"give the attempt that level with WithIsolation", level, has), nil
			}
		}
		if err = l.Conn.Command(ctx, command); err == nil {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.nested = append(l.nested, n)
		}
		return nil, err
	})
	return Handle{l, true, n}, errors.Join(err, refusal)
}

// Commit commits a nestedTx. The transaction that fn is given refuses.
func (h Handle) Commit(ctx context.Context) error {
	switch {
	case h.nested != nil:
		return h.EndNested(ctx, true)
	case !h.Bypass():
		return fault.ErrTxClosed
	}
	return fault.ErrMustNotCommit
}

// Rollback rolls back a nestedTx, or else fails the attempt.
func (h Handle) Rollback(ctx context.Context) error {
	if h.nested != nil {
		return h.EndNested(ctx, false)
	}
	l := h.loan
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return fault.ErrTxClosed
	}
	l.closed, l.misuse = true, errors.New("pgidem: fn called Rollback")
	l.wakeAll()
	return nil
}

// EndNested commits or rolls back. As with a real transaction, a commit that fails is a
// rollback, and a rollback does not need ctx to be alive.
func (h Handle) EndNested(ctx context.Context, commit bool) (err error) {
	l := h.loan
	cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience+finish.Timeout)
	defer cancel()
	if err := h.take(cleanup, db.ReleaseNest, false); err != nil {
		return err // and the attempt cannot commit while it is open
	}
	defer l.give(0)

	l.mu.Lock()
	depth := slices.Index(l.nested, h.nested)
	inner := l.nested[depth:]
	for _, n := range inner {
		n.ended = true
	}
	l.nested = l.nested[:depth]
	l.mu.Unlock()
	if len(inner) > 1 {
		return l.fail(errors.New("pgidem: a transaction of DB's was ended before one that began after it; inside an attempt they nest"))
	}

	if commit {
		if err = l.Note(l.Conn.Command(ctx, db.ReleaseNest)); err == nil {
			return nil
		} else if fault.SQLState(err) == fault.AlreadyAborted {
			err = fault.ErrCommitRolledBack
		}
	}
	if undoErr := l.Note(l.Conn.Command(cleanup, db.RollBackNest+";"+db.ReleaseNest)); undoErr != nil {
		return l.fail(fmt.Errorf("pgidem: roll back a transaction of DB's: %w", undoErr))
	}
	if h.nested.shared {
		_ = l.fail(errors.New("pgidem: rolling back a transaction of DB's also undid a write that its goroutine " +
			"had sent beside it; send that before or after the transaction, or through pgidem.Detach"))
	}
	return err
}

package protocol

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A nest is a transaction that fn has begun on a DB: a savepoint in the attempt's.
//
// Its rollback undoes whatever was sent while it was open, so other goroutines wait for
// its end. Its own goroutine cannot wait, and what that sends through DB goes inside.
type nest struct {
	attempt *Attempt
	owner   string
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

// mayEnterNests reports whether u may send query while these nests are open.
func (u user) mayEnterNests(query string) bool {
	nests := u.attempt.nests
	others := nests[slices.Index(nests, u.nest)+1:]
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

var strictness = map[pgx.TxIsoLevel]int{
	"": 0, pgx.ReadUncommitted: 0, pgx.ReadCommitted: 0, pgx.RepeatableRead: 1, pgx.Serializable: 2,
}

// begin opens a nest, unless the attempt's isolation is weaker than level.
func (a *Attempt) begin(ctx context.Context, level pgx.TxIsoLevel, readOnly bool) (*nest, error) {
	n, command := &nest{attempt: a, owner: goroutine()}, db.BeginNest
	if readOnly {
		command += ";" + db.ReadOnly // until the savepoint ends
	}
	var refusal error
	err := user{attempt: a, viaDB: true}.send(ctx, command, false, func() error {
		if wanted, known := strictness[level]; wanted > 0 || !known {
			has, err := a.isolation(ctx)
			if err != nil {
				return err
			}
			if !known || strictness[has] < wanted {
				refusal = fmt.Errorf("pgidem: BeginTx asks for %q, but the attempt that it would join is at %q; "+
					"give the attempt that level with WithIsolation", level, has)
				return nil
			}
		}
		if err := a.exec(ctx, command); err != nil {
			return err
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		a.nests = append(a.nests, n)
		return nil
	})
	if err = errors.Join(err, refusal); err != nil {
		return nil, err
	}
	return n, nil
}

func (a *Attempt) isolation(ctx context.Context) (level pgx.TxIsoLevel, err error) {
	if a.sqlTx != nil {
		err = a.sqlTx.QueryRowContext(ctx, db.Isolation).Scan(&level)
	} else {
		err = a.tx.QueryRow(ctx, db.Isolation).Scan(&level)
	}
	return level, err
}

// end commits or rolls back n. As with a real transaction, a commit that fails is a
// rollback, and a rollback does not need ctx to be alive.
func (n *nest) end(ctx context.Context, commit bool) (err error) {
	a := n.attempt
	cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience+cleanupTimeout)
	defer cancel()
	if err := (user{a, true, n}).take(cleanup, db.ReleaseNest, false); err != nil {
		return err // and the attempt cannot commit while n is open
	}
	defer a.give(0)

	a.mu.Lock()
	depth := slices.Index(a.nests, n)
	inner := a.nests[depth:]
	for _, ended := range inner {
		ended.ended = true
	}
	a.nests = a.nests[:depth]
	a.mu.Unlock()
	if len(inner) > 1 {
		return a.spoil(errors.New("pgidem: a transaction of DB's was ended before one that began after it; inside an attempt they nest"))
	}

	if commit {
		if err = a.note(a.exec(ctx, db.ReleaseNest)); err == nil {
			return nil
		} else if SQLState(err) == alreadyAborted {
			err = pgx.ErrTxCommitRollback
		}
	}
	if undoErr := a.note(a.exec(cleanup, db.RollBackNest+";"+db.ReleaseNest)); undoErr != nil {
		return a.spoil(fmt.Errorf("pgidem: roll back a transaction of DB's: %w", undoErr))
	}
	if n.shared {
		_ = a.spoil(errors.New("pgidem: rolling back a transaction of DB's also undid a write that its goroutine " +
			"had sent beside it; send that before or after the transaction, or through pgidem.Detach"))
	}
	return err
}

func (a *Attempt) spoil(err error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.spoiled = err
	return err
}

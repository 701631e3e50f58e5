package lend

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// On a pool, a rollback undoes the writes of one handle. Here it undoes all that was sent since
// its savepoint, and the attempt must fail if that includes a write that another handle has
// had acknowledged. Postgres is asked both questions:
//
//   - Did it write? What is sent beside another handle's savepoint runs in one of its own. If
//     releasing that frees a lock on a transaction id, it wrote.
//   - Did the write survive? After it, a setting is changed for the rest of the transaction.
//     Whatever rolls back the write, and however that is spelt, takes back the change too.
//
// Nothing is asked about a statement that is beside no savepoint.

// A mark is the value that the setting was given after a write.
type mark struct {
	writer Handle
	value  string
}

// lastMark keeps the values apart from those of earlier loans in the same transaction.
var lastMark atomic.Uint64

var errLostWrite = errors.New("pgidem: a rollback also undid a write that had been sent beside its transaction or savepoint; " +
	"send that write before or after it")

// isBeside reports whether what h sends next would lie in a savepoint of another handle.
func (h Handle) isBeside() bool {
	if open := h.loan.savepoints; len(open) > 0 {
		return open[len(open)-1].owner != h
	}
	return h.viaDB && (h.loan.textSavepoints || h.loan.host.textSavepoints != nil && h.loan.host.textSavepoints.Load())
}

// MayMakeSavepoint is false only of SQL that cannot make a savepoint of fn's: Postgres has no
// other word for that, and does not allow it in a function. The library's own are announced.
func MayMakeSavepoint(sql string) bool {
	const word = "savepoint"
	for i := 0; i+len(word) <= len(sql); i++ {
		if sql[i]|0x20 == word[0] && strings.EqualFold(sql[i:i+len(word)], word) && !strings.HasPrefix(sql[i+len(word):], " pgidem") {
			return true
		}
	}
	return false
}

// notifies matches the plain ways to send a notification, which a rollback drops too, and of which
// Postgres tells nothing. All that it can do is fail an attempt that would have lost one.
var notifies = regexp.MustCompile(`(?is)(^|;)(\s|--[^\n]*\n|/\*.*?\*/)*(do\b.*\b)?notify\b|\bpg_notify\s*\(`)

// wrap opens a savepoint for one statement, if that is beside another.
func (h Handle) wrap(ctx context.Context, query string) (wrapper *Savepoint, err error) {
	l := h.loan
	l.sent++
	l.wroteThroughDB = l.wroteThroughDB || h.viaDB && mayWrite(query)
	if MayMakeSavepoint(query) {
		l.textSavepoints = l.textSavepoints || !h.viaDB
		h.Hide()
	}
	if h.isBeside() {
		l.wrapped = true
		wrapper, err = h.open(ctx, false)
	}
	for _, sp := range l.savepoints {
		sp.notified = sp.notified || sp.owner == h && sp.beside && notifies.MatchString(query)
	}
	return wrapper, err
}

// unwrap ends the savepoint from wrap, if there is one. A statement of a DB's that has failed
// harms nothing else, as on a pool. One of a transaction's would have to abort just that.
func (h Handle) unwrap(ctx context.Context, wrapper *Savepoint) {
	if l := h.loan; wrapper != nil {
		if err := l.close(ctx, wrapper, true, h); err != nil && (h != l.DBHandle() || !errors.Is(err, fault.ErrCommitRolledBack)) {
			_ = l.Fail(fault.Broken(fault.ErrAborted, l.lastFailure()))
		}
	}
}

// countWriters returns how many of the open savepoints have written, or "" if that cannot be known.
func (l *Loan) countWriters(ctx context.Context) (_ string, err error) {
	if l.canCount == "" {
		l.canCount, err = l.Conn.Ask(ctx, db.CanCountWriters)
	}
	if l.canCount != "true" {
		return "", err
	}
	return l.Conn.Ask(ctx, db.CountWriters)
}

// release makes the call that releases sp, and marks what sp has written.
func (l *Loan) release(ctx context.Context, sp *Savepoint, writer Handle, call func() error) error {
	var (
		before, after       string
		beforeErr, afterErr error
	)
	if sp.beside {
		before, beforeErr = l.countWriters(ctx)
	}
	if beforeErr != nil && fault.SQLState(beforeErr) != fault.AlreadyAborted {
		_ = l.Fail(sp.owner.note(beforeErr)) // this, and no statement of fn's, has aborted sp
	}
	if err := call(); err != nil {
		return sp.owner.note(err)
	}
	if l.settle(sp, true); sp.beside {
		after, afterErr = l.countWriters(ctx)
		if sp.owner.note(afterErr) != nil || sp.notified || before == "" || before != after {
			l.mark(ctx, writer)
		}
	}
	return nil
}

// settle records what has become of sp, unless that is known.
func (l *Loan) settle(sp *Savepoint, kept bool) {
	if sp.settled {
		return
	}
	if sp.settled = true; sp.outcome != nil {
		sp.outcome.Settle(kept)
	}
	if !kept {
		if slices.ContainsFunc(l.marks[sp.firstMark:], func(m mark) bool { return m.writer != sp.owner }) {
			_ = l.Fail(errLostWrite)
		}
		l.marks = l.marks[:sp.firstMark]
	}
}

func (l *Loan) mark(ctx context.Context, writer Handle) {
	value := strconv.FormatUint(lastMark.Add(1), 10)
	if err := l.moveMark(ctx, value); err != nil {
		_ = l.Fail(writer.note(err))
	}
	l.marks = append(l.marks, mark{writer, value})
}

// moveMark changes the setting, or fails if a rollback has taken back its last change.
func (l *Loan) moveMark(ctx context.Context, value string) error {
	last := ""
	if len(l.marks) > 0 {
		last = l.marks[len(l.marks)-1].value
	}
	got, err := l.Conn.Ask(ctx, db.MoveMark, "pgidem.mark_"+strconv.Itoa(l.depth), last, value)
	if err == nil && got != value {
		return errLostWrite
	}
	return err
}

// rollBack undoes a savepoint from open. fn may have a way past the loan, such as the driver's
// own transaction. A write that it sent that way shows only if nothing else was sent.
func (l *Loan) rollBack(ctx context.Context, sp *Savepoint) error {
	defer l.settle(sp, false)
	l.mu.Lock()
	// It may be sp's own, unless a transaction around sp has such a way too.
	own := sp.exposed && !l.txExposed && !slices.ContainsFunc(l.savepoints, func(outer *Savepoint) bool { return outer.exposed })
	exposed, empty := l.exposed, sp.firstSent == l.sent && !own
	l.mu.Unlock()
	ask := sp.joiner != nil && (empty && (exposed || !l.host.own) || exposed && !sp.joiner.warnedOfExposure.Load())
	var (
		before   string
		countErr error
	)
	if ask {
		before, countErr = l.countWriters(ctx) // fails if sp has
	}
	if err := l.command(ctx, named(db.RollBackNest+";"+db.ReleaseNest, sp.name)); err != nil || !ask {
		return sp.owner.note(err)
	}
	after, err := l.countWriters(ctx)
	switch {
	case cmp.Or(countErr, err) == nil && before == after:
	case empty:
		_ = l.Fail(errLostWrite)
	case !sp.joiner.warnedOfExposure.Swap(true):
		slog.WarnContext(ctx, "pgidem: a transaction of DB's was rolled back in an attempt whose fn has the driver's own transaction or connection; "+
			"DB cannot see writes sent through that meanwhile, which are undone too, so send those through DB")
	}
	return sp.owner.note(err)
}

package lend

import (
	"context"
	"hash/fnv"
	"strings"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/perpool"
)

// A transaction begun on a DB is a savepoint, which takes a round trip to make and one to
// release. Both can travel with the library's own statements:
//
//   - Work that is in the habit of beginning with such a transaction gets its savepoint with the claim.
//   - A release is put off until the connection is next used, so nothing can tell. That also
//     serves for a savepoint that was sent ahead in vain.

const (
	aheadName = "pgidem_db_first"
	// After work has begun otherwise, so many runs must keep to its habit. So the round trip that
	// a wrong guess costs has been saved many times over.
	maxDoubt = 15
	slots    = 4093 // a prime, so that the whole hash picks the slot
)

var (
	aheadSQL, releaseAheadSQL = named(db.BeginNest, aheadName), named(db.ReleaseNest, aheadName)

	// habits has the hash of each work that has begun with a transaction, plus the doubt. It is
	// a cache: two that share a slot only take turns in saving the round trip.
	habits perpool.Map[[slots]atomic.Uint64]
)

func named(command, name string) string { return strings.ReplaceAll(command, "pgidem_db", name) }

// OwnTx returns the Host of a whole transaction at an isolation level, which is empty for the
// server's default. work names what is to run on pool, unless it is empty. If ahead is not,
// the session must send it last before it lends the transaction.
func OwnTx[P any](pool *P, work, level string) (host Host, ahead string) {
	host = Host{own: true, level: level}
	if work != "" {
		hash := fnv.New64a()
		_, _ = hash.Write([]byte(work)) // which cannot fail
		host.habit, host.slot = hash.Sum64()&^maxDoubt, &perpool.Get(&habits, pool)[hash.Sum64()%slots]
		if host.ahead = host.slot.Load() == host.habit; host.ahead {
			ahead = aheadSQL
		}
	}
	return host, ahead
}

// learn notes how the work has begun, unless it did nothing. It is called with mu locked.
func (l *Loan) learn() {
	habit, slot := l.host.habit, l.host.slot
	if slot == nil {
		return
	}
	switch doubt := slot.Load() - habit; {
	case l.beganFirst && doubt > maxDoubt: // the slot is another's
		slot.Store(habit)
	case l.beganFirst && doubt > 0:
		slot.Store(habit + doubt - 1)
	case !l.beganFirst && doubt < maxDoubt && (l.taken > 0 || l.exposed):
		slot.Store(habit + maxDoubt)
	}
}

// begin makes the savepoint of a transaction, unless that has been sent ahead.
func (h Handle) begin(ctx context.Context, readOnly bool) (*Savepoint, error) {
	l := h.loan
	l.mu.Lock()
	first := l.taken == 1 && !l.exposed && !readOnly
	sent := first && l.host.ahead && ctx.Err() == nil
	if l.beganFirst = l.beganFirst || first; sent {
		l.unreleased = ""
	}
	l.mu.Unlock()
	if !sent {
		return h.open(ctx, readOnly)
	}
	sp := h.push()
	sp.name = aheadName
	return sp, nil
}

// putOffRelease reports whether sp, which has been popped, can be released later. That takes a
// release that is sure to succeed, and no way past the loan by which fn could get in before it.
func (l *Loan) putOffRelease(ctx context.Context, sp *Savepoint) bool {
	if !l.host.own || !sp.isTx || sp.beside || len(l.savepoints) > 0 || l.Conn.Health(ctx, nil, false) != nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.exposed && l.failures == sp.firstFailure {
		l.unreleased = named(db.ReleaseNest, sp.name)
	}
	return l.unreleased != ""
}

// Unreleased returns the command that must be the next to be sent, if there is one. The session
// sends it with the result. A COMMIT or a rollback may take its place.
func (l *Loan) Unreleased() string {
	if l == nil {
		return ""
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unreleased
}

// command sends SQL of the library's own, after a release that was put off.
func (l *Loan) command(ctx context.Context, sql string) error {
	if release := l.Unreleased(); release != "" {
		sql = release + ";" + sql
	}
	err := l.Conn.Command(ctx, sql)
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.unreleased = ""
	}
	return err
}

// catchUp sends a release that was put off.
func (h Handle) catchUp(ctx context.Context) error {
	if h.loan.Unreleased() == "" {
		return nil
	}
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	return h.note(h.loan.command(ctx, ""))
}

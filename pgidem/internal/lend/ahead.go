package lend

import (
	"context"
	"hash/maphash"
	"strings"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A transaction begun on a DB is a savepoint, which takes a round trip to make and one to
// release. Both can travel with the library's own statements:
//
//   - Work that began with such a transaction last time gets its savepoint with the claim.
//     If it does anything else first, that savepoint is never used.
//   - A release is put off until the connection is next used, so nothing can tell.

// aheadName is that of no other savepoint, since an unused one stays open.
const aheadName = "pgidem_db_first"

var (
	aheadSQL = named(db.BeginNest, aheadName)

	// habits has the hashes of the work that began with a transaction. It is a cache: two
	// that share a slot only take turns in saving the round trip.
	habits    [4096]atomic.Uint64
	habitSeed = maphash.MakeSeed()
)

func named(command, name string) string { return strings.ReplaceAll(command, "pgidem_db", name) }

// OwnTx returns the Host of a whole transaction at an isolation level, which is empty for the
// server's default. work names what is to run on pool, unless it is empty. If ahead is not,
// the session must send it last before it lends the transaction.
func OwnTx[P comparable](pool P, work, level string) (host Host, ahead string) {
	host = Host{own: true, level: level}
	if work != "" {
		host.habit = maphash.Comparable(habitSeed, pool) ^ maphash.String(habitSeed, work)
		if host.ahead = host.slot().Load() == host.habit; host.ahead {
			ahead = aheadSQL
		}
	}
	return host, ahead
}

func (host Host) slot() *atomic.Uint64 { return &habits[host.habit%uint64(len(habits))] }

// learn notes how the work has begun, unless it did nothing. It is called with mu locked.
func (l *Loan) learn() {
	switch host := l.host; {
	case host.habit == 0 || l.beganFirst == host.ahead:
	case l.beganFirst:
		host.slot().Store(host.habit)
	case l.taken > 0 || l.exposed:
		host.slot().CompareAndSwap(host.habit, 0)
	}
}

// begin makes the savepoint of a transaction, unless that has been sent ahead.
func (h Handle) begin(ctx context.Context, readOnly bool) (*Savepoint, error) {
	l := h.loan
	l.mu.Lock()
	first := l.taken == 1 && !l.exposed && !readOnly
	l.beganFirst = l.beganFirst || first
	l.mu.Unlock()
	if !first || !l.host.ahead || ctx.Err() != nil {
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

package idemtest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/route"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// A call on a stand-in that lacks the attempt's context goes to the pool, where it may move
// nothing: an UPDATE does not find the row that the attempt has yet to commit. The stand-ins
// show such calls to an observer. The goroutine says whether a checked fn has made one, and
// afterwards Postgres says whether it writes, and to what. Nothing here changes what a call does.

// A stray is one call or transaction that has gone to the pool from within a checked fn.
type stray struct {
	pool       route.Pool
	statements []statement
	// keyed is true of a transaction that Do has run in, and which so has a guarantee of its own.
	keyed bool
}

type statement struct {
	sql, site string
	// rewriter is set if sql is not yet what Postgres gets, as with pgx.NamedArgs.
	rewriter pgx.QueryRewriter
}

// running has the attempt of each checked fn that is under way. Its lock also guards each checker's
// strays and written.
var running = struct {
	sync.Mutex
	checkers map[*attempt.Attempt]watcher
}{checkers: map[*attempt.Attempt]watcher{}}

type watcher struct {
	checker   *checker
	goroutine string
}

// watch runs a checked fn. sinceWatch knows its frame.
func (c *checker) watch(ctx context.Context, work func(context.Context) error) error {
	a := attempt.In(ctx)
	running.Lock()
	running.checkers[a] = watcher{c, serial.Goroutine()}
	running.Unlock()
	defer func() {
		running.Lock()
		defer running.Unlock()
		delete(running.checkers, a)
	}()
	return work(ctx)
}

func findObserver(pool route.Pool) route.Observer {
	running.Lock()
	defer running.Unlock()
	if len(running.checkers) == 0 {
		return nil
	}
	caller := serial.Goroutine()
	for a, w := range running.checkers {
		if w.goroutine == caller && pool.Joins(a) {
			s := &stray{pool: pool}
			w.checker.strays = append(w.checker.strays, s)
			return s.note
		}
	}
	return nil
}

func (s *stray) note(sent db.Statement) {
	frames := sinceWatch()
	noted := statement{sql: sent.SQL, site: site(frames)}
	for _, arg := range sent.Args {
		if rewriter, ok := arg.(pgx.QueryRewriter); ok {
			noted.rewriter = rewriter
		}
	}
	running.Lock()
	defer running.Unlock()
	s.statements = append(s.statements, noted)
	s.keyed = s.keyed || slices.ContainsFunc(frames, func(f runtime.Frame) bool {
		return f.Function == library+"/internal/claim.One[...]" || f.Function == library+"/internal/claim.Many[...]"
	})
}

var library = strings.TrimSuffix(reflect.TypeFor[Endpoint]().PkgPath(), "/idemtest")

// sinceWatch returns the caller's frames inside the innermost checked fn, or nil if it is in none.
func sinceWatch() []runtime.Frame {
	callers := make([]uintptr, 512)
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers)])
	var inside []runtime.Frame
	for more := true; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); frame.Function == library+"/idemtest.(*checker).watch" {
			return inside
		}
		inside = append(inside, frame)
	}
	return nil
}

// site names the innermost frames of the service's own, since the first may be a helper or sqlc's.
func site(frames []runtime.Frame) string {
	var places []string
	for _, f := range frames {
		ours := strings.HasPrefix(f.Function, library) && !strings.HasSuffix(f.File, "_test.go")
		standard := strings.HasPrefix(f.Function, "database/sql.") || strings.HasPrefix(f.Function, "net/http.")
		dependency := strings.Contains(f.File, "@v") || strings.Contains(f.File, "/vendor/")
		if !ours && !standard && !dependency && len(places) < 3 {
			places = append(places, fmt.Sprint(f.File, ":", f.Line))
		}
	}
	if len(places) == 0 {
		return "an unknown place"
	}
	return strings.Join(places, ", called from ")
}

// A strayWrite is a statement of a stray that Postgres has called a write.
type strayWrite struct {
	site, table string
	// blind is true if it needs the rows of a table that an attempt has written to.
	blind bool
}

func (w strayWrite) String() string {
	return fmt.Sprintf("the call at %s writes to %s", w.site, w.table)
}

const (
	ownLocks      = " FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation'"
	writtenTables = "SELECT coalesce(string_agg(relation::text, ' '), '')" + ownLocks + " AND mode = 'RowExclusiveLock'"
	// usedTables gives the name of one that is written to, and the ids of all; with $1, of those that are read.
	usedTables = "SELECT coalesce(min(relation::regclass::text) FILTER (WHERE mode = 'RowExclusiveLock'), ''), " +
		"coalesce(string_agg(relation::text, ' ') FILTER (WHERE NOT $1 OR mode <> 'RowExclusiveLock'), '')" + ownLocks
)

var (
	inserts = regexp.MustCompile(`(?is)^(\s|--[^\n]*\n|/\*.*?\*/)*insert\b`)
	upserts = regexp.MustCompile(`(?i)\bdo\s+update\b`)
)

// onlyInserts reports whether s need not see the rows of the table that it writes to.
func (s statement) onlyInserts() bool {
	return inserts.MatchString(s.sql) && !upserts.MatchString(s.sql)
}

// noteWritten remembers the tables of an attempt that is about to commit, if a stray may need them.
func (c *checker) noteWritten(a *attempt.Attempt) error {
	running.Lock()
	needed := len(c.strays) > 0
	running.Unlock()
	if !needed || a.Suspended() {
		return nil
	}
	var tables string
	err := a.WithConn(func() (err error) {
		tables, err = a.Ask(c.ctx, writtenTables)
		return err
	})
	running.Lock()
	defer running.Unlock()
	for id := range strings.FieldsSeq(tables) {
		c.written[id] = true
	}
	return err
}

// strayWrites returns the writes among the statements that it has not judged before.
func (c *checker) strayWrites() (found []strayWrite) {
	running.Lock()
	var strays []stray
	for _, s := range c.strays {
		strays = append(strays, *s)
	}
	written := maps.Clone(c.written)
	running.Unlock()
	for _, s := range strays {
		for _, noted := range s.statements {
			id := noted.site + noted.sql
			if s.keyed || c.judged[id] {
				continue
			}
			c.judged[id] = true
			write := launch(c, func() (strayWrite, error) {
				table, used, err := tablesOf(c.ctx, s.pool, noted)
				return strayWrite{noted.site, table, slices.ContainsFunc(strings.Fields(used), func(id string) bool { return written[id] })}, err
			}).wait(c, "asking Postgres about a statement")
			if write.table != "" {
				found = append(found, write)
			}
		}
	}
	return found
}

// tablesOf returns the answer to usedTables for s, or nothing if s cannot be prepared.
// Preparing runs nothing, but it locks each table as running would.
func tablesOf(ctx context.Context, pool route.Pool, s statement) (written, used string, err error) {
	const uncached = "/* idemtest */ "
	switch pool := pool.(type) {
	case onpgx.Pool:
		tx, err := pool.Pgx.Begin(ctx)
		if err != nil {
			return "", "", err
		}
		defer tx.Rollback(ctx)
		if s.rewriter != nil {
			s.sql, _, _ = s.rewriter.RewriteQuery(ctx, tx.Conn(), s.sql, nil) // if that fails, so has the call
		}
		if _, err := tx.Prepare(ctx, "", uncached+s.sql); err != nil {
			return "", "", nil
		}
		err = tx.QueryRow(ctx, usedTables, s.onlyInserts()).Scan(&written, &used)
		return written, used, err
	case onsql.Pool:
		tx, err := pool.DB.BeginTx(ctx, nil)
		if err != nil {
			return "", "", err
		}
		defer tx.Rollback() // which closes the statement too
		if _, err := tx.PrepareContext(ctx, uncached+s.sql); err != nil {
			return "", "", nil
		}
		err = tx.QueryRowContext(ctx, usedTables, s.onlyInserts()).Scan(&written, &used)
		return written, used, err
	}
	return "", "", errors.ErrUnsupported
}

// withoutContext fails for a write that cannot see the attempt's rows. Any other may be meant to
// outlive a rollback, as an audit row is; to leave it out of Effects is how a test says so.
func (c *checker) withoutContext() error {
	const passIt = "Pass the context of the request or of fn, as with ExecContext and BeginTx, " +
		"or pgidem.Detach of it if the write is to outlive a rollback"
	var blind []string
	for _, write := range c.strayWrites() {
		if write.blind {
			blind = append(blind, write.String())
		} else {
			slog.WarnContext(c.ctx, "idemtest: "+write.String()+" without the attempt's context, so a retry may repeat that. "+passIt)
		}
	}
	if len(blind) == 0 {
		return nil
	}
	return fmt.Errorf("%s. Such a call goes to the pool, where it cannot see the rows that the attempt has written, "+
		"and a retry may repeat it. %s", strings.Join(blind, "; "), passIt)
}

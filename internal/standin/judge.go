package standin

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
)

const (
	// longWait is how long the library waits for an idle connection. Only an attempt that fails for that may take so long.
	longWait = 10 * time.Second
	watchdog = 4 * longWait
)

type judge struct {
	Driver
	admin    testdb.DB
	listener *listener
	// runs numbers the runs, and successes counts the attempts that must have left a key.
	runs, successes atomic.Int64
}

// An outcome is all that can be seen of a run.
type outcome struct {
	trace []result
	// kept has the rows and the notifications, and ran the steps whose function for AfterCommit has run.
	kept string
	ran  []int
	err  error
	// fault is what is wrong with it whatever other runs give.
	fault string
}

// takeRows also keeps the table small, and blocks on a row lock that was left.
const takeRows = `WITH gone AS (DELETE FROM cells WHERE lane BETWEEN $1 AND $2 RETURNING lane - $1 AS lane, n)
	SELECT coalesce(string_agg(lane || ':' || n, ' ' ORDER BY lane, n), '') FROM gone WHERE n > 0`

// prepare gives a run its shared row, if it needs that.
func (j *judge) prepare(ctx context.Context, p program, r *run) (err error) {
	if p.has(func(s step) bool { return s.verb == credit || s.verb == handOver }) {
		_, err = j.admin.Exec(ctx, "INSERT INTO cells VALUES ($1, 0)", r.firstLane+sharedLane)
	}
	return err
}

// kept returns what a run has committed.
func (j *judge) kept(ctx context.Context, p program, r *run) (kept string, err error) {
	err = j.admin.QueryRow(ctx, takeRows, r.firstLane, r.firstLane+lanesPerRun-1).Scan(&kept)
	if err != nil || !p.has(func(s step) bool { return slices.Contains(s.statements, notification) }) {
		return kept, err
	}
	heard, err := j.listener.take(ctx, j.admin, r.firstLane)
	return kept + heard, err
}

func (j *judge) observe(s *service, p program, on handle, enter func(context.Context, program, *run) error) outcome {
	// The context has no deadline, because drivers watch one with a goroutine for each statement.
	ctx, r, done := context.Background(), newRun(p, j.runs.Add(1)*lanesPerRun, on), make(chan outcome, 1)
	go func() {
		if err := j.prepare(ctx, p, r); err != nil {
			done <- outcome{fault: err.Error()}
			return
		}
		start := time.Now()
		o := outcome{err: enter(ctx, p, r)}
		r.tidy(ctx, p)
		close(r.over)
		r.late.Wait()
		if time.Since(start) >= longWait && !p.fails && !strings.Contains(fmt.Sprint(o.err), string(stuck)) {
			o.fault = "waited for the timeout"
		}
		var err error
		if o.kept, err = j.kept(ctx, p, r); err != nil {
			o.fault = err.Error()
		}
		// Drivers give some connections back from a goroutine.
		for start = time.Now(); s.inUse() > 0 && o.fault == ""; time.Sleep(100 * time.Microsecond) {
			if time.Since(start) > longWait {
				o.fault = "left a connection in use"
			}
		}
		done <- o
	}()
	o := outcome{fault: "hung"}
	select {
	case o = <-done:
	case <-time.After(watchdog):
	}
	if err := r.panicked.Load(); err != nil {
		o.fault, o.err = "panicked", *err
	}
	o.trace, o.ran = r.results()
	return o
}

// differs says how o differs from the pool's outcome, if it does.
func (o outcome) differs(pool outcome) string {
	switch {
	case o.fault != "":
		return o.fault
	case o.err != nil:
		return "failed"
	case slices.EqualFunc(o.trace, pool.trace, result.same) && o.kept == pool.kept:
		return ""
	case o.kept != pool.kept:
		return "succeeded with other rows"
	}
	return "succeeded with other results"
}

// unforeseen reports whether a step failed that is not meant to, other than for being in a
// read-only or an aborted transaction.
func unforeseen(p program, pool outcome) (found bool) {
	walk(p.steps, 0, func(s step, _ int) {
		_, failure, _ := strings.Cut(pool.trace[s.id].gave, "] ")
		meant := s.verb == commit || slices.ContainsFunc(s.statements, func(s statement) bool { return s.fails })
		found = found || !meant && !slices.Contains([]string{"", "no rows", "25006", "25P02"}, failure)
	})
	return found
}

// dueToRun returns the steps whose function for AfterCommit an attempt must run. Those
// are the ones around which the pool has rolled back nothing.
func dueToRun(p program, pool outcome) (due []int) {
	undone := map[int]bool{}
	walk(p.steps, 0, func(s step, _ int) {
		if s.ends != 0 {
			undone[s.ends] = s.verb == rollback || s.verb == cancel || pool.trace[s.id].gave != "[]"
		}
	})
	walk(p.steps, 0, func(s step, _ int) {
		if s.verb == afterCommit && !slices.ContainsFunc(s.within, func(open step) bool { return undone[open.id] }) {
			due = append(due, s.id)
		}
	})
	return due
}

// A verdict has a listing if it is a fault.
type verdict struct {
	kind, listing string
	limitFree     bool
}

func (j *judge) try(s *service, p program) verdict {
	touched := touches(p, j.Driver)
	pool := j.observe(s, p, s.pool, plainly)
	fault := func(kind string, got outcome) verdict {
		return verdict{"FAULT " + kind, fmt.Sprintf("through %s; it may touch %q\n%s",
			p.way, slices.Sorted(maps.Keys(touched)), p.listing(pool, got)), len(touched) == 0}
	}
	if how := pool.differs(pool); how != "" {
		return fault("on the pool: "+how, pool)
	}
	if unforeseen(p, pool) {
		return fault("on the pool: an error that the analysis does not foresee", pool)
	}
	outside := j.observe(s, p, s.standIn, plainly)
	if how := outside.differs(pool); how != "" {
		return fault("outside an attempt: "+how, outside)
	}
	inside := j.observe(s, p, s.standIn, s.attempt)
	if inside.err == nil {
		j.successes.Add(1)
	}
	switch how := inside.differs(pool); {
	case how == "" && p.fails:
		return fault("in an attempt: succeeded, though fn failed", inside)
	case how == "" && len(p.unfinished) > 0:
		return fault("in an attempt: succeeded with a transaction open", inside)
	case how == "" && !slices.Equal(inside.ran, dueToRun(p, pool)):
		return fault("in an attempt: ran other functions after the commit", inside)
	case how == "" && len(touched) == 0:
		return verdict{kind: "agreed, touching no limit", limitFree: true}
	case how == "":
		return verdict{kind: "agreed, though it might have touched a limit"}
	case how != "failed":
		return fault("in an attempt: "+how, inside)
	case inside.kept != "" || len(inside.ran) > 0:
		return fault("in an attempt: failed, but kept something", inside)
	case p.fails:
		return verdict{kind: "kept nothing, since fn failed"}
	}
	excuse := "no stated limit"
	for _, l := range limits {
		if strings.Contains(inside.err.Error(), string(l)) {
			if touched[l] {
				return verdict{kind: "failed: " + string(l)}
			}
			excuse = "a limit that it does not touch: " + string(l)
		}
	}
	return fault("in an attempt: failed for "+excuse, inside)
}

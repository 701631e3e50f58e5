package standin

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

// A limit is a reason for which an attempt may fail, as its error and the docs word it.
type limit string

const (
	aborted       limit = "aborted the transaction"
	undidWrite    limit = "also undid a write"
	outOfOrder    limit = "before one that began after it"
	besideFailed  limit = "beside a transaction that has failed or is read-only"
	txLeftOpen    limit = "neither committed nor rolled back"
	stuck         limit = "has waited 10s"
	twoGoroutines limit = "used from two goroutines"
	laterOpen     limit = "while a later one is open"
	weakerLevel   limit = "give the attempt that level"
)

var limits = []limit{aborted, undidWrite, outOfOrder, besideFailed, txLeftOpen, stuck, twoGoroutines, laterOpen, weakerLevel}

// TestDocs checks that the docs state every limit.
func TestDocs(t *testing.T) {
	page := strings.Join(strings.Fields(testdb.File(t, "docs/existing-code.md")), " ")
	for _, l := range limits {
		if !strings.Contains(page, string(l)) {
			t.Errorf("docs/existing-code.md does not say %q", l)
		}
	}
}

// An analysis finds the limits that a program may touch, from its text alone.
type analysis struct {
	Driver
	repeatable bool
	touched    map[limit]bool
	// fn's transaction does not wait for the transactions of other goroutines, so any of
	// its steps may fall between any two of theirs.
	byOwn, byOthers deeds
}

type deeds struct{ speaks, writes, begins, undoes, fails, readsOnly bool }

// A timeline follows one goroutine.
type timeline struct {
	*analysis
	isMain bool
	// frames are the savepoints that its transactions come to, oldest first.
	frames []frame
	failed map[session]bool
}

type frame struct {
	step
	writers []session
	// dirty says that something tried to write in it, which gives it a transaction id.
	dirty bool
	// lingers says that the program is done with it, but has not released it.
	lingers bool
}

func touches(p program, d Driver) map[limit]bool {
	a := &analysis{Driver: d, repeatable: p.repeatable, touched: map[limit]bool{}}
	a.goroutine(p.steps, true)
	mine, theirs := a.byOwn, a.byOthers
	a.touch(undidWrite, mine.writes && theirs.undoes || theirs.writes && mine.undoes)
	a.touch(aborted, mine.fails && theirs.begins)
	a.touch(outOfOrder, mine.begins && theirs.begins)
	a.touch(besideFailed, mine.speaks && theirs.fails || theirs.speaks && mine.fails || mine.writes && theirs.readsOnly)
	return a.touched
}

func (a *analysis) touch(l limit, does bool) {
	if does {
		a.touched[l] = true
	}
}

func (a *analysis) goroutine(steps []step, isMain bool) {
	t := &timeline{analysis: a, isMain: isMain, failed: map[session]bool{}}
	t.follow(steps)
	for _, failed := range t.failed {
		a.touch(aborted, failed)
	}
	a.touch(txLeftOpen, t.has(func(f frame) bool { return !f.lingers }))
}

func (t *timeline) has(match func(frame) bool) bool { return slices.ContainsFunc(t.frames, match) }

// isBeside reports whether a transaction sends its next statement beside a later one.
func (t *timeline) isBeside(on session) bool {
	return len(t.frames) > 0 && t.frames[len(t.frames)-1].on != on
}

// hasLater reports whether another session has a frame after the start of on's transaction.
func (t *timeline) hasLater(on session) bool {
	start := 0
	if on != own {
		start = max(0, slices.IndexFunc(t.frames, func(f frame) bool { return f.on == on }))
	}
	return slices.ContainsFunc(t.frames[start:], func(f frame) bool { return f.on != on })
}

func (t *timeline) deedsOf(on session) *deeds {
	switch {
	case on == own:
		return &t.byOwn
	case !t.isMain:
		return &t.byOthers
	}
	return &deeds{} // other goroutines wait for these
}

func (t *timeline) follow(steps []step) {
	for _, s := range steps {
		switch s.verb {
		case afterwards: // it has the pool
		case spawn, race:
			t.goroutine(s.body, false)
		case afterCommit:
		case credit, isolated:
			t.touch(weakerLevel, s.verb == isolated && !t.repeatable)
			t.speak(db)
			t.deedsOf(db).begins = true
			if s.verb == credit {
				t.send(step{on: db, statements: writes[:1]})
			}
		case handOver: // its transaction may lie around any later step
			for _, l := range []limit{aborted, undidWrite, outOfOrder, besideFailed, twoGoroutines, laterOpen} {
				t.touch(l, true)
			}
		case abandon:
			t.speak(db)
		case begin, readOnly, nest, savepoint:
			t.speak(s.on)
			t.frames = append(t.frames, frame{step: s})
			did := t.deedsOf(s.on)
			did.begins, did.readsOnly = true, did.readsOnly || s.verb == readOnly
		case commit, rollback, cancel, forget:
			t.end(s)
		case copyIn, copyRows:
			if s.verb == copyRows {
				t.speak(db)
			}
			t.touch(stuck, t.copyHasSource && len(s.body) > 0)
			// Its rows may reach Postgres at any point of its body.
			t.send(s)
			for i := range s.body {
				t.follow(s.body[i : i+1])
				t.send(s)
			}
		default:
			t.send(s)
			t.follow(s.body)
		}
	}
}

// speak notes that a session sends anything at all.
func (t *timeline) speak(on session) {
	t.deedsOf(on).speaks = true
	for other, failed := range t.failed {
		t.touch(besideFailed, failed && other != on)
	}
}

func (t *timeline) send(s step) {
	t.speak(s.on)
	did := t.deedsOf(s.on)
	for _, statement := range s.statements {
		if statement.writes {
			t.touch(besideFailed, t.has(func(f frame) bool { return f.verb == readOnly && f.on != s.on }))
			did.writes = true
			for i := range t.frames {
				t.frames[i].dirty = true
			}
		}
		t.touch(laterOpen, statement.sets && s.on != db && t.hasLater(s.on))
		if statement.notifies || statement.sets {
			did.writes = true
			for i := range t.frames {
				t.frames[i].dirty = true
			}
		}
		if statement.notifies || statement.sets || statement.writes && (s.on != db || !statement.fails) {
			for i := range t.frames {
				t.frames[i].writers = append(t.frames[i].writers, s.on)
			}
		}
		if statement.fails || statement.writes && t.has(func(f frame) bool { return f.verb == readOnly && f.on == s.on }) {
			if s.on == db {
				t.touch(aborted, !t.has(func(f frame) bool { return !f.lingers }))
			} else {
				t.touch(aborted, t.isBeside(s.on))
				t.failed[s.on], did.fails = true, true
			}
		}
	}
}

func (t *timeline) end(s step) {
	i := len(t.frames) - 1
	for t.frames[i].on != s.on || t.frames[i].lingers {
		i--
	}
	f := t.frames[i]
	if f.verb == savepoint && s.verb != forget { // its end is a statement too
		t.speak(s.on)
	}
	whole := f.verb == begin || f.verb == readOnly
	if s.verb == forget || !whole && s.verb == commit && t.failed[s.on] { // a RELEASE that fails
		t.touch(besideFailed, s.verb != forget && slices.ContainsFunc(t.frames[:i], func(f frame) bool { return f.on != s.on }))
		t.frames[i].lingers = true
		return
	}
	early := slices.ContainsFunc(t.frames[i:], func(f frame) bool { return f.on != s.on })
	t.touch(outOfOrder, early)
	if early { // the later ones end with it, and count as writes unless Postgres can say that they are not
		t.touch(undidWrite, true)
		t.touch(besideFailed, true)
		t.touch(aborted, true) // their owner has no savepoint left in which a statement may fail
	}
	t.frames = slices.DeleteFunc(t.frames, func(above frame) bool { return above.on == s.on && above.id >= f.id })
	if s.verb == commit && !t.failed[s.on] {
		if f.dirty { // whoever wrote in it, it counts as a write of its own
			for i := range t.frames {
				t.frames[i].writers = append(t.frames[i].writers, s.on)
			}
		}
		return
	}
	t.touch(undidWrite, slices.ContainsFunc(f.writers, func(writer session) bool { return writer != s.on }))
	t.failed[s.on], t.deedsOf(s.on).undoes = false, true
	switch {
	case whole: // it has no writes left to lose
		for i := range t.frames {
			t.frames[i].writers = slices.DeleteFunc(t.frames[i].writers, func(writer session) bool { return writer == s.on })
		}
	case f.verb == savepoint: // ROLLBACK TO leaves it in place
		t.frames = slices.Insert(t.frames, i, frame{step: f.step, lingers: true})
	}
}

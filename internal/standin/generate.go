package standin

import (
	"math/rand/v2"
	"slices"
)

type generator struct {
	*rand.Rand
	Driver
	program
	lastLane int
	// usesSettings says that the program sets and reads a setting, and usesHooks that it calls AfterCommit.
	usesSettings, usesHooks bool
}

// A thread is what the generator knows of one goroutine. Its lanes are no other's, which
// makes the program deterministic.
type thread struct {
	*generator
	isMain bool
	lanes  []int
	// holder is the transaction that has written to a lane. Others keep out: on a pool they
	// would block or miss the write, and in an attempt they would see it.
	holder map[int]session
	// open are the steps that began the open transactions and savepoints.
	open []step
	// busy sessions have results open, so on a pool they can send nothing.
	busy, failed, readOnly map[session]bool
}

// inFlight holds the lane of a statement that Postgres may still be running.
const inFlight session = -1

func pick[T any](g *generator, from ...T) T { return from[g.IntN(len(from))] }

func (g *generator) chance(percent int) bool { return g.IntN(100) < percent }

func (g *generator) newStep(v verb, on session) step {
	g.lastID++
	return step{id: g.lastID, verb: v, on: on}
}

func (g *generator) newThread(lanes ...int) *thread {
	return &thread{
		generator: g, lanes: lanes, holder: map[int]session{},
		busy: map[session]bool{}, failed: map[session]bool{}, readOnly: map[session]bool{},
	}
}

func generate(seed uint64, d Driver) program {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), Driver: d}
	g.way, g.usesOwn = pick(g, byRun, byMiddleware, byDo), g.chance(30)
	g.fails, g.repeatable = g.chance(8), g.way != byDo && g.chance(30)
	g.usesSettings, g.usesHooks = g.chance(12), g.chance(25)
	t, concurrent, waits := g.newThread(), g.chance(30), false
	t.isMain = true
	if g.chance(8) { // a first transaction may get a savepoint that was sent ahead
		s := t.begin(readOnly)
		g.steps = append(g.steps, s, t.send(s.on, 0), t.send(s.on, 0))
	}
	for range 2 + g.IntN(9) {
		switch {
		case concurrent && g.chance(2):
			g.steps, waits = append(g.steps, g.newStep(handOver, db), g.newStep(pick(g, handOver, credit, credit), db)), true
		case concurrent && g.chance(25):
			s := g.newThread().goroutine(pick(g, spawn, spawn, race))
			g.steps, waits = append(g.steps, s), waits || s.verb == spawn
		default:
			g.steps = append(g.steps, t.step(0))
		}
	}
	// A goroutine would wait for what is unfinished.
	switch unfinished := !waits && g.chance(5); {
	case unfinished && len(t.open) > 0 && t.innermost(own) < 0:
		g.unfinished = t.open
	case unfinished:
		g.steps = append(append(g.steps, t.endAll()...), g.newStep(abandon, db))
	default:
		g.steps = append(g.steps, t.endAll()...)
	}
	if g.chance(10) {
		g.steps = append(g.steps, g.newThread().goroutine(race))
	}
	if g.chance(10) {
		g.steps = append(g.steps, g.newThread(t.lanes...).goroutine(afterwards))
	}
	return g.program
}

func (t *thread) goroutine(v verb) step {
	s := t.newStep(v, db)
	for range 1 + t.IntN(4) {
		s.body = append(s.body, t.step(1))
	}
	s.body = append(s.body, t.endAll()...)
	return s
}

func (t *thread) step(depth int) step {
	free := []session{db}
	if t.isMain && t.usesOwn && !t.busy[own] {
		free = append(free, own)
	}
	for _, s := range t.open {
		if !t.busy[s.on] {
			free = append(free, s.on)
		}
	}
	// Most code works in its newest transaction, and ends one that has failed.
	on := pick(t.generator, free...)
	if newest := free[len(free)-1]; t.chance(35) || t.failed[newest] && t.chance(85) {
		on = newest
	}
	inOrder := len(t.open) > 0 && t.open[len(t.open)-1].on == on
	switch {
	case t.isMain && t.usesHooks && t.chance(25):
		s := t.newStep(afterCommit, db)
		s.within = slices.Clone(t.open)
		return s
	case on == db && t.chance(2), on == db && !t.isMain && t.chance(15):
		return t.newStep(credit, db)
	case on == db && t.chance(1), on == db && t.repeatable && t.chance(5):
		return t.newStep(isolated, db)
	case t.innermost(on) >= 0 && (t.failed[on] && t.chance(60) || inOrder && t.chance(20) || t.chance(3)):
		return t.end(on)
	case on == db && len(t.open) < 3 && t.chance(35):
		return t.begin(pick(t.generator, begin, begin, begin, begin, begin, readOnly))
	case on != db && !t.failed[on] && len(t.open) < 4 && t.chance(20):
		s := t.newStep(pick(t.generator, t.nestings...), on)
		t.open = append(t.open, s)
		return s
	}
	return t.send(on, depth)
}

func (t *thread) begin(v verb) step {
	t.lastSession = max(t.lastSession, own) + 1
	s := t.newStep(v, t.lastSession)
	t.open, t.readOnly[s.on] = append(t.open, s), v == readOnly
	return s
}

func (t *thread) innermost(on session) int {
	for i, s := range slices.Backward(t.open) {
		if s.on == on {
			return i
		}
	}
	return -1
}

func (t *thread) end(on session) step {
	i := t.innermost(on)
	began, beganAt, v := t.open[i].verb, t.open[i].id, commit
	t.open = slices.Delete(t.open, i, i+1)
	if t.chance(35) || t.failed[on] && t.chance(50) {
		v, t.failed[on] = rollback, false
	}
	switch {
	case began == savepoint && v == commit && t.chance(50):
		v = forget
	case began == begin || began == readOnly:
		if v == rollback && t.cancels && t.chance(15) { // which costs the pool a connection
			v = cancel
		}
		for lane, holder := range t.holder {
			if holder == on {
				delete(t.holder, lane)
			}
		}
	}
	s := t.newStep(v, on)
	s.ends = beganAt
	return s
}

func (t *thread) endAll() (steps []step) {
	for len(t.open) > 0 {
		steps = append(steps, t.end(t.open[len(t.open)-1].on))
	}
	return steps
}

func (t *thread) send(on session, depth int) step {
	s := t.newStep(pick(t.generator, t.sendsOnDB...), on)
	if on != db {
		s.verb = pick(t.generator, t.sendsInTx...)
	}
	s.lane, s.statements = t.lane(on), []statement{t.statement(s)}
	if s.verb == batch || s.verb == callbacks {
		s.statements = append(s.statements, t.statement(s))
	}
	onlyReads := true
	for _, statement := range s.statements {
		onlyReads = onlyReads && !statement.writes
		if on != db && statement.writes {
			t.holder[s.lane] = on
		}
		if on != db && (statement.fails || statement.writes && t.readOnly[on]) {
			t.failed[on] = true
		}
	}

	isLoop, isCopy := s.verb == loop || s.verb == peek, s.verb == copyIn || s.verb == copyRows
	switch {
	case s.verb == exec, s.verb == queryRow, s.verb == prepared, depth > 1:
		return s
	case t.failed[on] && t.chance(80), isCopy && t.copyHasSource && t.chance(95):
		return s
	}
	if !isLoop || !onlyReads { // a read has its snapshot by the first row
		holder := t.holder[s.lane]
		t.holder[s.lane] = inFlight
		defer func() { t.holder[s.lane] = holder }()
	}
	t.busy[on] = on != db
	for range t.IntN(4) {
		s.body = append(s.body, t.step(depth+1))
	}
	t.busy[on] = false
	return s
}

func (t *thread) lane(on session) int {
	usable := slices.DeleteFunc(slices.Clone(t.lanes), func(lane int) bool { return t.holder[lane] != db && t.holder[lane] != on })
	if len(usable) > 0 {
		return pick(t.generator, usable...)
	}
	t.lastLane++
	t.lanes = append(t.lanes, t.lastLane)
	return t.lastLane
}

func (t *thread) statement(s step) statement {
	// A failure outside any transaction ends the attempt, and little is learnt from the rest.
	fails := t.chance(12) && (t.innermost(s.on) >= 0 || s.on == db && len(t.open) > 0 || t.chance(12))
	inReadOnly := slices.ContainsFunc(t.open, func(s step) bool { return s.verb == readOnly })
	switch isCopy := s.verb == copyIn || s.verb == copyRows; {
	case isCopy && fails:
		return badRows
	case isCopy:
		return goodRows
	case fails && s.verb == prepared: // the stand-in's Prepare reports no error
		return pick(t.generator, violation, lateError)
	case fails:
		return pick(t.generator, failures...)
	case t.usesSettings && s.on != own && t.chance(25): // what fn's transaction sets is for the whole attempt
		return setLocal
	case t.usesSettings && t.chance(50):
		return showLocal
	case t.chance(8):
		return notification
	case t.chance(35), inReadOnly && t.chance(60):
		return pick(t.generator, reads...)
	}
	return pick(t.generator, writes...)
}

package admit

import (
	"container/list"
	"sync"
	"time"
)

// Served in order of arrival, a long queue admits each request just as its client gives up, and the
// retries then keep it long. Patient clients are best served in order, since none then waits for ever.
// So the newest goes first only if the oldest has waited for backlog, and an earlier oldest has given up recently.
const (
	backlog  = 250 * time.Millisecond
	recently = 2 * time.Second
)

// A queue shares out the connections of one pool. It never lets in more than the pool has.
type queue struct {
	mu   sync.Mutex
	size int
	// attempts wait to run. reads wait to read their key for the first time, and rereads to read it again.
	attempts, reads, rereads line
	gaveUp                   time.Time
}

type line struct {
	// waiting has each *Place that has not been let in, oldest first, after those that go first. taken counts those that have.
	waiting list.List
	taken   int
}

// A Place is a request's, first in a line and then in the pool.
type Place struct {
	queue *queue
	line  *line
	since time.Time
	first bool
	// ready is closed when it is let in, and waiting is nil from then on.
	ready   chan struct{}
	waiting *list.Element
}

// join returns a new place in l. The pool's size may change from call to call.
func (q *queue) join(l *line, size int, first bool) *Place {
	p := &Place{queue: q, line: l, since: time.Now(), first: first, ready: make(chan struct{})}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size, p.waiting = size, l.waiting.PushBack(p)
	if first {
		l.waiting.MoveToFront(p.waiting)
	}
	q.letIn()
	return p
}

// letIn hands out the connections that are free. Like nextLine, it needs mu.
func (q *queue) letIn() {
	for l := q.nextLine(); l != nil; l = q.nextLine() {
		next := l.waiting.Front().Value.(*Place)
		impatient := l != &q.attempts || time.Since(q.gaveUp) < recently // a read is of use only if it is quick
		if impatient && !next.first && time.Since(next.since) >= backlog {
			next = l.waiting.Back().Value.(*Place)
		}
		l.waiting.Remove(next.waiting)
		next.waiting = nil
		l.taken++
		close(next.ready)
	}
}

// nextLine returns the line that gets a connection now, or nil. Attempts leave one free, and reads
// take that one. A large pool has more requests to read for, so there first reads may take an eighth, ahead
// of attempts. A key is seldom found by a later read, so those come last and one at a time.
func (q *queue) nextLine() *line {
	reading := q.reads.taken + q.rereads.taken
	switch {
	case q.attempts.taken+reading >= q.size:
		return nil
	case q.reads.waiting.Len() > 0 && reading < max(1, q.size/8):
		return &q.reads
	case q.attempts.waiting.Len() > 0 && q.attempts.taken < max(1, q.size-1):
		return &q.attempts
	case q.rereads.waiting.Len() > 0 && reading == 0:
		return &q.rereads
	}
	return nil
}

// noteGivingUp records that p has waited for as long as it could. That counts only if p is
// the oldest: otherwise those who are served next are more patient, and their order does no harm.
func (q *queue) noteGivingUp(p *Place) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if p.waiting != nil && p.waiting.Prev() == nil {
		q.gaveUp = time.Now()
	}
}

// Leave frees the place, or leaves the line. p is nil if there is no limit.
func (p *Place) Leave() {
	if p == nil {
		return
	}
	p.queue.mu.Lock()
	defer p.queue.mu.Unlock()
	if p.waiting != nil {
		p.line.waiting.Remove(p.waiting)
		return
	}
	p.line.taken--
	p.queue.letIn()
}

package idemtest

import (
	"fmt"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// twoKeys looks for a lock that is released before the commit, which the library cannot see. It holds
// back the commit of one request while another runs, and compares them with two that run in turn.
func (c *checker) twoKeys(step int) error {
	_, alone := c.measure(c.build(c.Request, newKey()), mishap{})
	if _, next := c.measure(c.build(c.Request, newKey()), mishap{}); next != alone {
		return nil // so there is no telling how far two should move Effects
	}
	first, second := c.build(c.Request, newKey()), c.build(c.Request, newKey())
	before := c.count()
	committing := c.newGate()
	defer committing.open()
	held := c.start(first, mishap{beforeCommit: func(n int, _ record.Key) error {
		if n >= step {
			committing.pass()
		}
		return nil
	}})
	committing.holds(held)
	defer time.AfterFunc(holdFor, committing.open).Stop()
	other := c.await(c.start(second, mishap{}))
	committing.open()
	if !c.await(held).ok() || !other.ok() { // a client would try again
		return nil
	}
	if moved := distance(before, c.count()); moved < 2*alone {
		return fmt.Errorf("two requests succeeded and moved Effects by %d, where one moves it by %d, so an update was lost. "+
			"The writes of a handler commit after it has returned. If it holds a mutex or another lock around them, release that in "+
			"pgidem.AfterAttempt. If it has none, read the row FOR UPDATE", moved, alone)
	}
	return nil
}

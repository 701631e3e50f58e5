package lend

import (
	"runtime"
	"testing"
)

// A pool is often made at the address of one that is gone.
func TestEachPoolLearnsItsOwnHabits(t *testing.T) {
	for i := range 50 {
		pool := new([100]byte)
		host, ahead := OwnTx(pool, "POST /orders", "")
		if ahead != "" {
			t.Fatalf("pool %d has the habit of another", i)
		}
		(&Loan{host: host, history: history{beganFirst: true}}).learn()
		if _, ahead = OwnTx(pool, "POST /orders", ""); ahead == "" {
			t.Fatalf("pool %d has not learnt its habit", i)
		}
		runtime.GC()
	}
}

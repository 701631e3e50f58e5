package admit

import (
	"context"
	"testing"
)

func TestAPanicOfThePoolFreesThePlace(t *testing.T) {
	gate := NewGate(new([100]byte), func() int { return 2 })
	defer func() {
		if p := recover(); p == nil || len(gate.queue.places) != 0 {
			t.Errorf("%d places are taken after the panic %v", len(gate.queue.places), p)
		}
	}()
	_, _ = gate.Enter(t.Context(), 0, func(context.Context) error { panic("a tracer") }, nil)
}

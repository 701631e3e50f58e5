package lend

import "testing"

// This fails if a version of Go stops naming the parent in a trace.
func TestGoroutineTellsGoroutinesApart(t *testing.T) {
	other := make(chan string)
	go func() { other <- Goroutine() }()
	if mine, again, theirs := Goroutine(), Goroutine(), <-other; mine != again || mine == theirs {
		t.Errorf("this goroutine is %q and %q, and another is %q", mine, again, theirs)
	}
}

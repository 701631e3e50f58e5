package lend

import (
	"context"
	"runtime/pprof"
	"strings"
	"testing"
)

// This fails if a version of Go stops naming the parent in a trace.
func TestGoroutineTellsGoroutinesApart(t *testing.T) {
	other := make(chan string)
	go func() { other <- Goroutine() }()
	if mine, again, theirs := Goroutine(), Goroutine(), <-other; mine != again || mine == theirs {
		t.Errorf("this goroutine is %q and %q, and another is %q", mine, again, theirs)
	}
}

// A trace starts with the profiler's labels, which a new goroutine inherits. From Go 1.27 that is the default.
func TestGoroutineIgnoresLabels(t *testing.T) {
	t.Setenv("GODEBUG", "tracebacklabels=1")
	want := Goroutine()
	for _, label := range []string{strings.Repeat("x", 2000), "a in goroutine b\n"} {
		pprof.Do(t.Context(), pprof.Labels("query", label), func(context.Context) {
			if got := Goroutine(); got != want {
				t.Errorf("under a label of %d bytes, %q is %q", len(label), want, got)
			}
		})
	}
}

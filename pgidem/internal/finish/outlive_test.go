package finish

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestWhenAStatementIsStopped(t *testing.T) {
	for name, c := range map[string]struct {
		deadline, cancelled, attemptEnds, want time.Duration
	}{
		"at its deadline":                {time.Second, time.Hour, time.Hour, time.Second},
		"a while after it is cancelled":  {time.Hour, time.Second, time.Hour, time.Second + Timeout},
		"with its attempt, if cancelled": {time.Hour, time.Second, 2 * time.Second, 2 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			attempt, end := context.WithCancel(t.Context())
			defer time.AfterFunc(c.attemptEnds, end).Stop()
			own, cancel := context.WithTimeout(attempt, c.deadline)
			defer time.AfterFunc(c.cancelled, cancel).Stop()
			statement, stop := Statement(own, attempt)
			defer stop()
			<-statement.Done()
			if got := time.Since(start); got != c.want {
				t.Errorf("%s: after %v, want %v", name, got, c.want)
			}
		})
	}
}

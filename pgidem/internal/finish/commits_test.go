package finish

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestCommitsMayBeGivenUpAgainOnceOneHasSucceeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var commits Commits
		caller, hangUp := context.WithCancel(t.Context())
		underWay, stop := commits.Context(caller)
		defer stop()
		commits.GaveUp()
		later, stop := commits.Context(caller)
		defer stop()

		hangUp()
		time.Sleep(time.Hour)
		if underWay.Err() == nil || later.Err() != nil {
			t.Errorf("the commit that was under way has %v, and the later one %v", underWay.Err(), later.Err())
		}
		commits.Succeeded()
		time.Sleep(2 * Timeout)
		if later.Err() == nil {
			t.Error("the later one still waits, although its connection may have gone silent")
		}
	})
}

package standin

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
)

// A listener collects the notifications of all runs.
type listener struct {
	mu sync.Mutex
	// heard has the steps that have notified, and complete a channel for each take, by the run's first lane.
	heard    map[int64][]int
	complete map[int64]chan struct{}
}

func listen(t *testing.T, connString string) *listener {
	conn, err := pgx.Connect(t.Context(), connString)
	testdb.Must(t, err)
	_, err = conn.Exec(t.Context(), "LISTEN cells")
	testdb.Must(t, err)
	l := &listener{heard: map[int64][]int{}, complete: map[int64]chan struct{}{}}
	go func() {
		defer conn.Close(context.Background())
		for {
			notification, err := conn.WaitForNotification(t.Context())
			if err != nil {
				return
			}
			l.note(notification.Payload)
		}
	}()
	return l
}

func (l *listener) note(payload string) {
	var (
		lane int64
		id   int
	)
	_, _ = fmt.Sscan(payload, &lane, &id) // only runs use the channel
	first := lane - lane%lanesPerRun
	l.mu.Lock()
	defer l.mu.Unlock()
	if id == 0 {
		close(l.complete[first])
	} else {
		l.heard[first] = append(l.heard[first], id)
	}
}

// take returns what a run that is over has sent. Notifications arrive in the order of their commits,
// so it sends one more and waits for that.
func (l *listener) take(ctx context.Context, db testdb.DB, firstLane int64) (string, error) {
	complete := make(chan struct{})
	l.mu.Lock()
	l.complete[firstLane] = complete
	l.mu.Unlock()
	if _, err := db.Exec(ctx, "SELECT pg_notify('cells', $1)", fmt.Sprint(firstLane, 0)); err != nil {
		return "", err
	}
	<-complete
	l.mu.Lock()
	defer l.mu.Unlock()
	heard := l.heard[firstLane]
	delete(l.heard, firstLane)
	delete(l.complete, firstLane)
	if len(heard) == 0 {
		return "", nil
	}
	slices.Sort(heard)
	return fmt.Sprint(" notifications ", heard), nil
}

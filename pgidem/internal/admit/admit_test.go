package admit

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// These tests run on synctest's clock, so their times are exact.

// A service has three places, and its handler takes 200 ms: its capacity is 15 requests a second.
type service struct {
	gate    Gate
	start   time.Time
	clients sync.WaitGroup
	random  *rand.Rand

	mu sync.Mutex
	// served counts the tries that have succeeded in each second, and failed those that began in it and have not.
	served, failed [120]int
}

func newService() *service {
	return &service{gate: NewGate(new([100]byte), func() int { return 4 }), start: time.Now(), random: rand.New(rand.NewPCG(1, 1))}
}

func (s *service) enter(ctx context.Context) (*Place, error) {
	return s.gate.Enter(ctx, 10*time.Second, func(context.Context) error { return nil }, func() (int, int) { return 0, 0 })
}

// try reports whether a request is served in time. Its handler goes on if the client has gone.
func (s *service) try(patience time.Duration) bool {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	began := time.Now()
	place, err := s.enter(ctx)
	if err == nil {
		time.Sleep(200 * time.Millisecond)
		place.Leave()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil || ctx.Err() != nil {
		s.failed[began.Sub(s.start)/time.Second]++
		return false
	}
	s.served[time.Since(s.start)/time.Second]++
	return true
}

// load has clients arrive at random, each of which tries up to three times.
func (s *service) load(perSecond float64, length, patience time.Duration) {
	for end := time.Now().Add(length); time.Now().Before(end); {
		time.Sleep(time.Duration(s.random.ExpFloat64() / perSecond * float64(time.Second)))
		s.clients.Go(func() {
			for range 3 {
				if s.try(patience) {
					return
				}
			}
		})
	}
}

func sum(counts []int) (total int) {
	for _, n := range counts {
		total += n
	}
	return total
}

func TestServiceRecoversFromABurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService()
		s.load(10, 2*time.Second, 2*time.Second)
		s.load(30, 4*time.Second, 2*time.Second)
		s.load(10, 25*time.Second, 2*time.Second)
		s.clients.Wait()
		if served, failed := sum(s.served[11:31]), sum(s.failed[11:]); served < 180 || failed > served/20 {
			t.Errorf("from 5 s after the burst, %d tries were served and %d failed", served, failed)
		}
	})
}

func TestServiceKeepsItsCapacityAtTwiceThat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService()
		s.load(30, time.Minute, 2*time.Second)
		s.clients.Wait()
		if served := sum(s.served[:60]); served < 15*60*8/10 {
			t.Errorf("%d tries were served in a minute", served)
		}
	})
}

func TestPatientClientsBelowCapacityAreAllServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService()
		s.load(14.5, 100*time.Second, time.Hour)
		s.clients.Wait()
		if served, failed := sum(s.served[:]), sum(s.failed[:]); served < 1300 || failed > 0 {
			t.Errorf("%d tries were served and %d failed", served, failed)
		}
	})
}

func TestOneImpatientClientDoesNotStarvePatientOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService()
		busy := func() bool { return time.Since(s.start) < time.Minute }
		for range 45 { // so each waits about 3 s
			s.clients.Go(func() {
				for busy() {
					if !s.try(time.Hour) {
						t.Error("a patient client has been refused")
						return
					}
				}
			})
		}
		for busy() {
			s.try(500 * time.Millisecond)
		}
		s.clients.Wait()
	})
}

func TestServiceKeepsItsCapacityWithClientsOfMixedPatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService()
		for end := time.Now().Add(time.Minute); time.Now().Before(end); {
			s.load(30, time.Nanosecond, []time.Duration{time.Second, 2 * time.Second, 2 * time.Second, 5 * time.Second, time.Hour}[s.random.IntN(5)])
		}
		s.clients.Wait()
		if served := sum(s.served[:60]); served < 15*60*8/10 {
			t.Errorf("%d tries were served in a minute", served)
		}
	})
}

func TestRequestsReadOneAtATimeAndAfterABacklogTheNewestFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, errFound := newService(), errors.New("found")
		for range 3 {
			place, _ := s.enter(t.Context())
			defer place.Leave()
		}
		var order string
		for _, name := range []string{"a", "b", "c", "d"} {
			request := service{gate: s.gate}
			request.gate.Read = func(context.Context) error {
				order += name
				time.Sleep(time.Second)
				order += name
				return errFound
			}
			s.clients.Go(func() {
				if _, err := request.enter(t.Context()); !errors.Is(err, errFound) {
					t.Errorf("%s: %v", name, err)
				}
			})
			time.Sleep(time.Millisecond)
		}
		if s.clients.Wait(); order != "aaddccbb" {
			t.Errorf("the reads began and ended in the order %s", order)
		}
	})
}

// database/sql gives a free connection to a waiter at random, so on a busy pool a read may get none in time.
func TestAReadThatTimesOutIsNotPutBehindAllOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService()
		for range 3 {
			place, _ := s.enter(t.Context())
			defer place.Leave()
		}
		unlucky, found := s.gate, errors.New("found")
		s.gate.Read = func(context.Context) error { time.Sleep(time.Second); return nil }
		unlucky.Read = func(ctx context.Context) error {
			if time.Since(s.start) < time.Second {
				<-ctx.Done()
				return nil
			}
			return found
		}
		s.clients.Go(func() {
			if _, err := (&service{gate: unlucky}).enter(t.Context()); !errors.Is(err, found) {
				t.Errorf("the retry got %v", err)
			}
		})
		time.Sleep(time.Millisecond)
		for range 40 {
			s.clients.Go(func() { s.try(time.Hour) })
		}
		s.clients.Wait()
	})
}

func TestReadsTakeAtMostAnEighthOfALargePool(t *testing.T) {
	q := &queue{}
	var running []*Place
	for range 100 {
		running = append(running, q.join(&q.attempts, 64, false))
	}
	for range 100 {
		q.join(&q.reads, 64, false)
	}
	if q.attempts.taken != 63 || q.reads.taken != 1 {
		t.Errorf("a full pool has %d attempts and %d reads", q.attempts.taken, q.reads.taken)
	}
	for _, place := range running[:20] {
		place.Leave()
	}
	if q.attempts.taken != 56 || q.reads.taken != 8 {
		t.Errorf("once some have left, it has %d attempts and %d reads", q.attempts.taken, q.reads.taken)
	}
}

func TestARequestBetweenStepsGoesFirst(t *testing.T) {
	q := &queue{}
	running := q.join(&q.attempts, 2, false)
	q.join(&q.attempts, 2, false)
	resumed := q.join(&q.attempts, 2, true)
	q.join(&q.attempts, 2, false)
	q.gaveUp, resumed.since = time.Now(), time.Now().Add(-time.Minute) // which would have the newest go first
	running.Leave()
	if resumed.waiting != nil {
		t.Error("another request was let in")
	}
}

func TestAPanicOfThePoolFreesThePlace(t *testing.T) {
	gate := NewGate(new([100]byte), func() int { return 2 })
	defer func() {
		if p := recover(); p == nil || gate.queue.attempts.taken != 0 {
			t.Errorf("%d places are taken after the panic %v", gate.queue.attempts.taken, p)
		}
	}()
	_, _ = gate.Enter(t.Context(), 0, func(context.Context) error { panic("a tracer") }, nil)
}

//go:build unix

package integration

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// The points at which an attempt with steps waits for the test.
const (
	inReserve    = "in reserve"
	afterReserve = "after reserve"
	inCharge     = "in the charge"
	afterCharge  = "after the charge"
	afterConfirm = "after confirm"
)

// stepRow is the row of the one key. Its version is 0 if there is none, and new at each write.
type stepRow struct {
	version                            int
	fingerprint                        string
	order                              int64
	charged, leased, finished, expired bool
}

// A stepAttempt runs in a goroutine, from one point to the next. seen is the row as it knows that.
type stepAttempt struct {
	// reached gets each point, and in the end the outcome. goOn gets the error of a point.
	reached chan string
	goOn    chan error
	at      string
	seen    stepRow
	// made is the order that its Step has inserted, and got the one that its Step or its Run has returned.
	made, got int64
}

// stepModel keeps in memory what the database should hold.
type stepModel struct {
	pool     *pgxpool.Pool
	level    pgx.TxIsoLevel
	row      stepRow
	versions int
	orders   []string
	live     []*stepAttempt
	// holder is the attempt that has a transaction open, if any.
	holder   *stepAttempt
	outcomes map[string]int
}

func TestModelWithSteps(t *testing.T) {
	t.Parallel()
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		t.Run(string(level), func(t *testing.T) {
			t.Parallel()
			pool, outcomes := testdb.New(t, testdb.Setting("lock_timeout", "10s")), map[string]int{}
			testdb.Enlarge(t, pool)
			rapid.Check(t, func(rt *rapid.T) {
				testdb.Exec(t, pool, "DELETE FROM orders; DELETE FROM pgidem.keys")
				m := &stepModel{pool: pool, level: level, outcomes: outcomes}
				defer m.endAll()
				rt.Repeat(map[string]func(*rapid.T){
					"start": m.start, "start again": m.start, "go on": m.advance, "go further": m.advance, "go still further": m.advance,
					"let time pass": m.passTime, "": m.compare,
				})
			})
			t.Log(outcomes)
			for _, outcome := range []string{"ran", "failed", "replayed", "mismatch", "in flight", "taken over", "lost", "lease over"} {
				if outcomes[outcome] == 0 {
					t.Errorf("no sequence reached %q", outcome)
				}
			}
		})
	}
}

func (a *stepAttempt) wait(point string) error {
	a.reached <- point
	return <-a.goOn
}

func (a *stepAttempt) work(ctx context.Context, tx pgx.Tx) (_ int64, err error) {
	if a.got, err = pgidem.Step(ctx, "reserve", func(ctx context.Context) (_ int64, err error) {
		if a.made, err = create(ctx, tx); err != nil {
			return 0, err
		}
		return a.made, a.wait(inReserve)
	}); err != nil {
		return 0, err
	}
	if err := a.wait(afterReserve); err != nil {
		return 0, err
	}
	if _, err := pgidem.Call(ctx, "charge", func(context.Context, string) (bool, error) { return true, a.wait(inCharge) }); err != nil {
		return 0, err
	}
	if err := a.wait(afterCharge); err != nil {
		return 0, err
	}
	if _, err := tx.Exec(ctx, "UPDATE orders SET item = item || ' paid' WHERE id = $1", a.got); err != nil {
		return 0, err
	}
	return a.got, a.wait(afterConfirm)
}

// expect waits for a to come to a point or to its end, which must be want.
func (m *stepModel) expect(t *rapid.T, a *stepAttempt, want string) {
	if a.at = <-a.reached; a.at != want {
		t.Fatalf("the attempt has come to %q, want %q", a.at, want)
	}
	hasOrder := slices.Contains([]string{afterReserve, inCharge, afterCharge, afterConfirm, "ran", "replayed"}, want)
	if hasOrder && a.got != a.seen.order {
		t.Fatalf("%s: the order is %d, want %d", want, a.got, a.seen.order)
	}
	if a.isOver() {
		m.outcomes[want]++
		m.live = slices.DeleteFunc(m.live, func(other *stepAttempt) bool { return other == a })
		if m.holder == a {
			m.holder = nil
		}
	}
}

func (a *stepAttempt) isOver() bool {
	return !slices.Contains([]string{inReserve, afterReserve, inCharge, afterCharge, afterConfirm}, a.at)
}

// start is the specification of a claim.
func (m *stepModel) start(t *rapid.T) {
	if len(m.live) == 3 {
		t.Skip()
	}
	fingerprint := rapid.SampledFrom([]string{"x", "x", "x", "y"}).Draw(t, "fingerprint")
	a := &stepAttempt{reached: make(chan string), goOn: make(chan error), seen: m.row}
	m.live = append(m.live, a)
	go func() {
		result, err := pgidem.Run(context.Background(), m.pool, pgidem.Key{Value: "k"}, []byte(fingerprint), a.work, pgidem.WithIsolation(m.level))
		a.got = result.Value
		a.reached <- outcomeOf(result, err)
	}()
	switch isLive := m.row.version > 0 && !m.row.expired; {
	case isLive && m.row.fingerprint != fingerprint:
		m.expect(t, a, "mismatch")
	case isLive && m.row.finished:
		m.expect(t, a, "replayed")
	case m.holder != nil, isLive && m.row.leased:
		m.expect(t, a, "in flight")
	case isLive:
		m.holder = a
		m.outcomes["taken over"]++
		m.expect(t, a, afterReserve)
	default:
		m.holder, a.seen = a, stepRow{fingerprint: fingerprint}
		m.expect(t, a, inReserve)
	}
}

// advance is the specification of all that follows a claim.
func (m *stepModel) advance(t *rapid.T) {
	if len(m.live) == 0 {
		t.Skip()
	}
	a := m.live[rapid.IntRange(0, len(m.live)-1).Draw(t, "attempt")]
	fails := rapid.IntRange(0, 5).Draw(t, "fails") == 5
	skipsCall := a.at == afterReserve && a.seen.charged
	needsRow := a.at == inCharge || !fails && !skipsCall
	if needsRow && m.holder != nil && m.holder != a {
		t.Skip() // it would wait
	}
	a.goOn <- map[bool]error{true: errFailed}[fails]

	switch {
	case needsRow && m.holder != a && m.row.version != a.seen.version:
		m.outcomes["lost"]++
		m.expect(t, a, "in flight")
	case a.at == inCharge:
		a.seen.charged, a.seen.leased = !fails, false
		m.commit(a)
		m.expect(t, a, map[bool]string{true: "failed", false: afterCharge}[fails])
	case fails:
		m.expect(t, a, "failed")
	case skipsCall:
		m.expect(t, a, afterCharge)
	case a.at == inReserve:
		a.seen.order, m.orders = a.made, append(m.orders, fmt.Sprint(a.made, " tea"))
		m.commit(a)
		m.expect(t, a, afterReserve)
	case a.at == afterReserve:
		a.seen.leased = true
		m.commit(a)
		m.expect(t, a, inCharge)
	case a.at == afterCharge:
		m.holder = a
		m.expect(t, a, afterConfirm)
	default:
		a.seen.finished = true
		m.orders[slices.Index(m.orders, fmt.Sprint(a.seen.order, " tea"))] += " paid"
		m.commit(a)
		m.expect(t, a, "ran")
	}
}

func (m *stepModel) commit(a *stepAttempt) {
	m.versions++
	a.seen.version, a.seen.expired = m.versions, false
	m.row, m.holder = a.seen, nil
}

// passTime ends the lease of a call, or else expires the row, or else purges it.
func (m *stepModel) passTime(t *rapid.T) {
	var err error
	switch {
	case m.holder != nil || m.row.version == 0:
		t.Skip()
	case m.row.leased:
		_, err = m.pool.Exec(t.Context(), "UPDATE pgidem.keys SET created_at = created_at - interval '1 minute'")
		m.row.leased = false
		m.outcomes["lease over"]++
	case rapid.IntRange(0, 2).Draw(t, "expires") < 2:
	case !m.row.expired:
		_, err = m.pool.Exec(t.Context(), "UPDATE pgidem.keys SET expires_at = now()")
		m.row.expired = true
	default:
		_, err = pgidem.Purge(t.Context(), m.pool)
		m.row = stepRow{}
	}
	must(t, err)
}

func (m *stepModel) compare(t *rapid.T) {
	var orders []string
	must(t, m.pool.QueryRow(t.Context(), "SELECT ARRAY(SELECT id || ' ' || item FROM orders ORDER BY id)").Scan(&orders))
	result, found, err := pgidem.Lookup[int64](t.Context(), m.pool, pgidem.Key{Value: "k"})
	must(t, err)
	if !slices.Equal(orders, m.orders) || found != (m.row.finished && !m.row.expired) || found && result.Value != m.row.order {
		t.Fatalf("the database has %v and the result %d, the model %v and %+v", orders, result.Value, m.orders, m.row)
	}
}

// endAll fails every attempt, at once since one may wait for another.
func (m *stepModel) endAll() {
	live := slices.DeleteFunc(m.live, (*stepAttempt).isOver)
	for _, a := range live {
		a.goOn <- errFailed
	}
	for _, a := range live {
		<-a.reached
	}
}

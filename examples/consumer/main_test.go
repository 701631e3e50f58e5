package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func TestConsumer(t *testing.T) {
	connString := testdb.EmptyURL(t)
	t.Setenv("DATABASE_URL", connString)
	var out strings.Builder
	testdb.Must(t, run(t.Context(), &out))
	testdb.Equal(t, "output", out.String(), `delivery 1
  evt-1 {"cents":500}: ack, error: <nil>
  evt-2 {"cents":250}: ack, error: <nil>
  evt-1 {"cents":500}: ack, error: <nil>
delivery 2
  evt-3 {"cents":: dead letter, error: malformed message: unexpected end of JSON input
  evt-2 {"cents":250}: ack, error: <nil>
  evt-1 {"cents":999}: dead letter, error: pgidem: this key was used with a different fingerprint
  evt-4 {"cents":100}: ack, error: <nil>
balance: 850
`)

	pool, cent := testdb.Connect(t, connString), []byte(`{"cents":1}`)
	expect := func(t *testing.T, replies []reply, want ...verdict) {
		t.Helper()
		var got []verdict
		for _, r := range replies {
			got = append(got, r.verdict)
		}
		testdb.Equal(t, fmt.Sprint("the verdicts of ", replies), got, want)
	}
	balance := func(t *testing.T, want int) {
		t.Helper()
		testdb.Equal(t, "balance", testdb.Value[int](t, pool, "SELECT coalesce(sum(cents), 0) FROM consumer_credits WHERE account = $1", t.Name()), want)
	}

	// Each consumer gets every message, in an order of its own, so that their batches overlap.
	t.Run("racing consumers", func(t *testing.T) {
		behaviour.Together(4, func(consumer int) {
			var delivery []message
			for _, id := range rand.New(rand.NewPCG(uint64(consumer), 0)).Perm(200) {
				if delivery = append(delivery, message{t.Name(), fmt.Sprint(id), cent}); len(delivery) < 50 {
					continue
				}
				replies := consume(t.Context(), pool, delivery)
				for tries := 0; tries < 5 && errors.Is(replies[0].err, pgidem.ErrInFlight); tries++ { // on a stalled machine
					replies = consume(t.Context(), pool, delivery)
				}
				for _, r := range replies {
					if r.verdict != ack {
						t.Errorf("%s: %v", r.verdict, r.err) // a deadlock would show here
						return
					}
				}
				delivery = nil
			}
		})
		balance(t, 200)
	})

	t.Run("bad messages fail alone", func(t *testing.T) {
		expect(t, consume(t.Context(), pool, []message{
			{t.Name(), "no amount", []byte("{}")},
			{t.Name(), "", cent},
			{"NUL \x00", "a", cent},
			{t.Name(), "a", cent},
			{t.Name(), "too much", []byte(`{"cents":100001}`)},
		}), deadLetter, deadLetter, deadLetter, ack, deadLetter)
		balance(t, 1)
	})

	t.Run("a failed commit is redelivered", func(t *testing.T) {
		delivery := []message{{t.Name(), "a", cent}, {t.Name(), "b", []byte("{")}, {t.Name(), "c", cent}}
		cut := testdb.Connect(t, connString, beforeCommit(func(conn *pgx.Conn) { _ = conn.PgConn().Conn().Close() }))
		expect(t, consume(t.Context(), cut, delivery), redeliver, deadLetter, redeliver)
		balance(t, 0)
		expect(t, consume(t.Context(), pool, delivery), ack, deadLetter, ack)
		balance(t, 2)
	})

	t.Run("a shutdown lets the commit finish", func(t *testing.T) {
		ctx, shutDown := context.WithCancel(t.Context())
		defer shutDown()
		stopping := testdb.Connect(t, connString, beforeCommit(func(*pgx.Conn) { shutDown() }))
		expect(t, consume(ctx, stopping, []message{{t.Name(), "a", cent}}), ack)
		expect(t, consume(ctx, stopping, []message{{t.Name(), "b", cent}}), redeliver)
		balance(t, 1)
	})
}

// A commitHook is a tracer that runs just before COMMIT is sent.
type commitHook func(*pgx.Conn)

func beforeCommit(hook commitHook) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) { config.ConnConfig.Tracer = hook }
}

func (hook commitHook) TraceQueryStart(ctx context.Context, conn *pgx.Conn, query pgx.TraceQueryStartData) context.Context {
	if strings.EqualFold(query.SQL, "commit") {
		hook(conn)
	}
	return ctx
}

func (commitHook) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

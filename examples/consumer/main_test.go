package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func TestRedelivery(t *testing.T) {
	connString := testdb.EmptyURL(t)
	t.Setenv("DATABASE_URL", connString)
	var out strings.Builder
	testdb.Must(t, run(t.Context(), &out))
	testdb.Equal(t, "output", out.String(), `evt-1 {"cents":500}: ack, error: <nil>
evt-2 {"cents":250}: ack, error: <nil>
evt-1 {"cents":500}: ack, error: <nil>
evt-2 {"cents":999}: dead letter, error: pgidem: this key was used with a different fingerprint
balance: 750
`)

	// Four consumers each get every message, again and again until they ack it.
	pool := testdb.Connect(t, connString)
	behaviour.Together(4, func(int) {
		for i := range 25 {
			testdb.Eventually(t, "the message is acked", func() bool {
				verdict, _ := consume(t.Context(), pool, message{"racing", fmt.Sprint(i), []byte(`{"cents":1}`)})
				return verdict == ack
			})
		}
	})
	testdb.Equal(t, "balance", testdb.Value[int](t, pool, "SELECT sum(cents) FROM consumer_credits WHERE account = 'racing'"), 25)
	verdict, _ := consume(t.Context(), pool, message{"racing", "bad", []byte("{")})
	testdb.Equal(t, "a malformed message", verdict, deadLetter)
}

package idemhttp_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func echoKey(w http.ResponseWriter, r *http.Request) {
	key, _ := idemhttp.Key(r.Context())
	fmt.Fprint(w, key.Value)
}

// lines is a request with a line of the key's header for each part of spelling between bars.
func lines(spelling string) request {
	r := request{noKey: true}
	for line := range strings.SplitSeq(spelling, "|") {
		r.header = append(r.header, "Idempotency-Key", line)
	}
	return r
}

func TestSpellingsOfAKey(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, echoKey)
	long := strings.Repeat("k", 255)
	keys := map[string][]string{
		"k7":   {"k7, k7", "k7", "k7,k7", "k7 ,\tk7, k7", `"k7", "k7"`, `k7, "k7"`, `"k7",k7`, "k7, k7|k7", `"k7"|k7, "k7";v`},
		"k":    {`"k";v=1`, "k", `"k"; a;b=?0;c=-1.5;*d="x,\"";e=t/x:y;f=:aGk=:;g=@17;h=%"%c3%a9"`, `"k";v=1, "k";v=2`},
		"a, b": {"a, b", "a, b, a, b", `"a, b"`, `a, b, "a, b"`, "a, b,a, b|a, b"},
		"a":    {"a"}, "a,b": {"a,b"}, "a, a, b": {"a, a, b"}, "a, aa": {"a, aa"}, "a,": {"a,", "a,, a,"}, ",a": {",a"},
		"a, a":  {`"a, a"`, `a, a|"a, a"`},
		"k;v=1": {"k;v=1"},
		",":     {`","`},
		long:    {long + ", " + long, long},
	}
	for key, spellings := range keys {
		first := s.fresh(lines(spellings[0]), 200)
		testdb.Equal(t, spellings[0], first.Body, key)
		for _, spelling := range spellings[1:] {
			s.replays(lines(spelling), first)
		}
	}
	for _, spelling := range []string{
		`"a", "b"`, `"a", b`, `"a",`, "a, a|b", "a, b|a", "a|", `"a";`, `"a" ;v`, `"a";V=1`, `"a";v=`, `"a";v="open`, `"a";v=1.`, `"", ""`,
		",", ",,", ", ,", // empty lines, folded
	} {
		s.refuses(lines(spelling), 400, idemhttp.CodeKeyInvalid)
	}
	testdb.Rows(t, s.pool, len(keys), len(keys))
}

// The first release took a folded header whole for the key, as a quoted one still is.
func TestRowUnderAFoldedKeyReplays(t *testing.T) {
	t.Parallel()
	outcomes := make(chan pgidem.Outcome, 10)
	s := serve(t, idemhttp.Config{Options: []pgidem.Option{
		pgidem.WithObserver(func(_ context.Context, event pgidem.Event) { outcomes <- event.Outcome }),
	}}, nil)
	finish := s.hold(request{key: `"k7, k7"`})
	s.refuses(request{key: "k7, k7"}, 409, idemhttp.CodeKeyInFlight)
	s.replays(request{key: "k7, k7"}, finish())
	s.refuses(request{key: "k7, k7", body: "other"}, 409, idemhttp.CodeKeyReused)
	s.fresh(request{key: "k8, k8"}, 201)
	testdb.Rows(t, s.pool, 2, 2)
	close(outcomes)
	var got []pgidem.Outcome
	for outcome := range outcomes {
		got = append(got, outcome)
	}
	testdb.Equal(t, "one event a request", got, []pgidem.Outcome{"in_flight", "executed", "replayed", "mismatch", "executed"})
}

package idemhttp_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/examples/contracts"
	"github.com/pgidem/idempotency/internal/testdb"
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

func TestAPlaceholderIsNoKey(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, nil)
	for _, key := range []string{"undefined", `"undefined"`, "null, null", "None", "<nil>", "[object Object]", "00000000-0000-0000-0000-000000000000"} {
		s.refuses(request{key: key}, 400, idemhttp.CodeKeyInvalid)
	}
	s.fresh(request{key: "undefined-1"}, 201)
	serve(t, idemhttp.Config{Key: contracts.OpaqueKey}, nil).fresh(request{key: "undefined"}, 201)
}

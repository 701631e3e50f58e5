package keyheader

import (
	"strings"
	"testing"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

func FuzzKey(f *testing.F) {
	for _, seed := range []string{"k", `"a\"b\\"`, `"`, `"\`, ` "a" `, "\xff", "a, b", "a,a", "a,", `"a";v="b", a`, ",,", ", ,"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		key, err := Parse([]string{line})
		if err != nil || record.CheckValue(key) != nil || len(line) > 4000 {
			return
		}
		spelling := key
		if line = strings.Trim(line, " \t"); line[0] == '"' {
			spelling = `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(key) + `"`
		}
		if !strings.HasPrefix(line, spelling) || line != spelling && !strings.ContainsAny(line[len(spelling):], ",;") {
			t.Errorf("%q does not spell %q", line, key)
		}
		for _, lines := range [][]string{{line, line}, {line + ", " + line}, {line + "," + line, line}} {
			if again, err := Parse(lines); err != nil || again != key {
				t.Errorf("%q is %q, but %q is %q: %v", line, key, lines, again, err)
			}
		}
	})
}

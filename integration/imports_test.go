package integration

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

func TestTheLibraryLinksOnlyPgx(t *testing.T) {
	t.Parallel()
	modules := func(packages ...string) map[string]bool {
		cmd := exec.CommandContext(t.Context(), "go", append([]string{"list", "-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}"}, packages...)...)
		cmd.Dir = testdb.Root(t)
		output, err := cmd.Output()
		testdb.Must(t, err)
		found := map[string]bool{}
		for module := range strings.FieldsSeq(string(output)) {
			found[module] = true
		}
		return found
	}
	testdb.Equal(t, "modules", modules("./pgidem", "./pgidem/idemhttp", "./pgidem/idemsql"), modules("github.com/jackc/pgx/v5/pgxpool"))
}

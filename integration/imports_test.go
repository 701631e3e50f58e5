package integration

import (
	"cmp"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

// goList returns the distinct words that go list prints, sorted.
func goList(t *testing.T, args ...string) []string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...)
	cmd.Dir = testdb.Root(t)
	output, err := cmd.Output()
	testdb.Must(t, err)
	return slices.Compact(slices.Sorted(strings.FieldsSeq(string(output))))
}

func linked(t *testing.T, packages ...string) []string {
	t.Helper()
	return goList(t, append([]string{"-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}"}, packages...)...)
}

func TestTheLibraryLinksOnlyPgx(t *testing.T) {
	t.Parallel()
	const pgx = "github.com/jackc/pgx/v5/pgxpool"
	testdb.Equal(t, "modules", linked(t, "./pgidem", "./pgidem/idemhttp", "./pgidem/idemsql", "./pgidem/idemtest", "./migrations"), linked(t, pgx))
	testdb.Equal(t, "modules of idemotel", linked(t, "./pgidem/idemotel"), linked(t, pgx, "go.opentelemetry.io/otel/metric", "go.opentelemetry.io/otel/trace"))
}

// Whoever adds a module gets at least the versions in its go.mod, also of what only its
// tests use. Raise one only for a fix or a feature that is needed, and say so in the README.
func TestRequiredVersionsDoNotRise(t *testing.T) {
	t.Parallel()
	want := map[string]string{
		"github.com/jackc/pgx/v5":                     "v5.13.0", // fixes GHSA-w9rp-vfrh-q8vv
		"go.opentelemetry.io/otel":                    "v1.37.0", // as goose asks
		"go.opentelemetry.io/otel/metric":             "v1.37.0",
		"go.opentelemetry.io/otel/trace":              "v1.37.0",
		"github.com/pressly/goose/v3":                 "v3.26.0", // the first with WithTableName
		"github.com/testcontainers/testcontainers-go": "v0.38.0",
		"golang.org/x/crypto":                         "v0.40.0",
		"golang.org/x/net":                            "v0.41.0",
		"golang.org/x/sync":                           "v0.22.0",
		"golang.org/x/sys":                            "v0.34.0",
		"golang.org/x/text":                           "v0.41.0",
		"google.golang.org/grpc":                      "v1.45.0",
		"google.golang.org/protobuf":                  "v1.30.0",
		"google.golang.org/genproto/googleapis/rpc":   "v0.0.0-20230525234030-28d5490b6b19",
		"github.com/grpc-ecosystem/grpc-gateway/v2":   "v2.16.0",
		"github.com/gin-gonic/gin":                    "v1.6.3",
		"connectrpc.com/connect":                      "v1.19.0",
		"go":                                          "1.26.0",
	}
	higher := map[string]string{"pgidem/idemconnect/go.mod google.golang.org/protobuf": "v1.36.9"} // as Connect asks
	got := map[string]string{}
	for path, text := range files(t, "go.mod") {
		if path != "go.mod" && !strings.HasPrefix(path, "pgidem/") {
			continue
		}
		required, _, _ := strings.Cut(text, "\nexclude ")
		for line := range strings.Lines(required) {
			words := strings.Fields(line)
			if len(words) < 2 || want[words[0]] == "" {
				continue
			}
			got[words[0]] = words[1]
			if version := cmp.Or(higher[path+" "+words[0]], want[words[0]]); words[1] != version {
				t.Errorf("%s requires %s %s, want %s", path, words[0], words[1], version)
			}
		}
	}
	testdb.Equal(t, "how many of these are required", len(got), len(want))
}

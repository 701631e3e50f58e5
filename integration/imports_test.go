package integration

import (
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
		"go.opentelemetry.io/otel":                    "v1.47.0", // bounds the memory that baggage takes
		"go.opentelemetry.io/otel/metric":             "v1.47.0",
		"go.opentelemetry.io/otel/trace":              "v1.47.0",
		"github.com/pressly/goose/v3":                 "v3.30.2",
		"github.com/testcontainers/testcontainers-go": "v0.45.0",
		"golang.org/x/crypto":                         "v0.58.0",
		"golang.org/x/net":                            "v0.60.0",
		"golang.org/x/sync":                           "v0.25.0",
		"golang.org/x/sys":                            "v0.50.0",
		"golang.org/x/text":                           "v0.44.0",
		"google.golang.org/grpc":                      "v1.85.0",
		"google.golang.org/protobuf":                  "v1.36.12",
		"connectrpc.com/connect":                      "v1.19.0",
		"go":                                          "1.26.0",
	}
	got := map[string]string{}
	for path, text := range files(t, "go.mod") {
		if path != "go.mod" && !strings.HasPrefix(path, "pgidem/") {
			continue
		}
		for line := range strings.Lines(text) {
			if words := strings.Fields(line); len(words) > 1 && want[words[0]] != "" {
				if got[words[0]] = words[1]; words[1] != want[words[0]] {
					t.Errorf("%s requires %s %s, want %s", path, words[0], words[1], want[words[0]])
				}
			}
		}
	}
	testdb.Equal(t, "how many of these are required", len(got), len(want))
}

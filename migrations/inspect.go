package migrations

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/migrations/internal/db"
	"github.com/pgidem/idempotency/migrations/internal/goosefile"
)

// Names that the query Parts gives.
const (
	keysTable            = "table pgidem.keys"
	versionFunction      = "routine pgidem.schema_version/0"
	versionTable         = "table pgidem.goose_db_version"
	writableVersionTable = "right to write pgidem.goose_db_version"
	replicatedVersions   = "subscription to pgidem.goose_db_version"
)

// tableParts is what calls need of the table that the first migration makes.
var tableParts = []string{
	"primary key (scope, id)", "partition for some scopes",
	"column created_at", "column expires_at", "column id", "column scope",
	"column operation", "column key", "column fingerprint", "column result",
}

// A schema is what the database holds.
type schema struct {
	version int // 0 without schema_version()
	parts   []db.PartsRow
}

func inspect(ctx context.Context, queries *db.Queries) (s schema, err error) {
	if s.parts, err = queries.Parts(ctx); err != nil || !s.has(versionFunction) {
		return s, err
	}
	version, err := queries.SchemaVersion(ctx)
	if err == nil && version < 1 {
		err = fmt.Errorf("no migration has the version %d", version)
	}
	if err != nil {
		return s, fmt.Errorf("call pgidem.schema_version(): %w", err)
	}
	s.version = int(version)
	return s, nil
}

func (s schema) has(name string) bool {
	return slices.ContainsFunc(s.parts, func(part db.PartsRow) bool { return part.Name == name })
}

// check returns an error that names what the applied migrations made and s lacks.
func (s schema) check(applied []goosefile.Migration) error {
	want := []string{keysTable}
	if s.has(keysTable) {
		want = slices.Concat(tableParts, addedColumns(applied))
	}
	missing := slices.DeleteFunc(append(want, routines(applied)...), s.has)
	if len(missing) == 0 {
		return nil
	}
	return fmt.Errorf("the schema pgidem has no %s: restore what is missing from a backup or from the migration files, "+
		"or, to forget every key, run DROP SCHEMA pgidem CASCADE and migrate again", strings.Join(missing, ", no "))
}

// What a schema must hold is read from the files. TestUpNamesWhatIsMissing fails if a
// file makes something in words that these miss.
var (
	routineStatement = regexp.MustCompile(`(?m)^(CREATE|DROP)(?: OR REPLACE)? (?:FUNCTION|PROCEDURE)(?: IF EXISTS)? (pgidem\.\w+)(?:\(([^)]*)\))?`)
	columnStatement  = regexp.MustCompile(`ALTER TABLE pgidem\.keys ADD COLUMN(?: IF NOT EXISTS)? (\w+)`)
	comment          = regexp.MustCompile(`--.*`)
)

func addedColumns(applied []goosefile.Migration) (names []string) {
	for _, m := range applied {
		for _, match := range columnStatement.FindAllStringSubmatch(m.Up, -1) {
			names = append(names, "column "+match[1])
		}
	}
	return names
}

// routines names the functions and procedures that the migrations leave, each with the
// number of its inputs, which tells overloads apart.
func routines(applied []goosefile.Migration) (names []string) {
	for _, m := range applied {
		for _, match := range routineStatement.FindAllStringSubmatch(comment.ReplaceAllString(m.Up, ""), -1) {
			inputs := 0
			for parameter := range strings.SplitSeq(match[3], ",") {
				if words := strings.Fields(parameter); len(words) > 0 && words[0] != "OUT" {
					inputs++
				}
			}
			prefix := "routine " + match[2] + "/"
			name, anyInputs := fmt.Sprint(prefix, inputs), !strings.HasSuffix(match[0], ")")
			names = slices.DeleteFunc(names, func(n string) bool { return n == name || anyInputs && strings.HasPrefix(n, prefix) })
			if match[1] == "CREATE" {
				names = append(names, name)
			}
		}
	}
	return names
}

package migrations_test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/migrations/internal/goosefile"
)

func contents(t *testing.T, files fs.FS) map[string]string {
	t.Helper()
	found := map[string]string{}
	testdb.Must(t, fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var text []byte
			text, err = fs.ReadFile(files, path)
			found[path] = string(text)
		}
		return err
	}))
	return found
}

func TestPlainFilesAreCurrent(t *testing.T) {
	t.Parallel()
	all, err := goosefile.Read(migrations.FS)
	testdb.Must(t, err)
	testdb.Equal(t, "files in FS", len(contents(t, migrations.FS)), len(all))
	testdb.Equal(t, "run go generate ./migrations", contents(t, migrations.PlainFS), goosefile.Plain(all))
}

// shell runs a script that needs program, in a folder that has the repository's migrations.
func shell(t *testing.T, program, connString, script string) (output string, err error) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		testdb.Missing(t, program+" is not on PATH")
	}
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Dir, cmd.Env = t.TempDir(), append(cmd.Environ(), "DATABASE_URL="+connString)
	testdb.Must(t, os.Symlink(filepath.Join(testdb.Root(t), "migrations"), filepath.Join(cmd.Dir, "migrations")))
	text, err := cmd.CombinedOutput()
	return string(text), err
}

func mustShell(t *testing.T, program, connString, script string) {
	t.Helper()
	if output, err := shell(t, program, connString, script); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
}

func TestDocumentedTools(t *testing.T) {
	t.Parallel()
	testdb.Slow(t)
	documented := func(marker string) string { return strings.TrimSpace(testdb.Snippet(t, "docs/migrations.md", marker)) }
	goose, migrate := strings.TrimSuffix(documented("goose -dir"), "up"), strings.TrimSuffix(documented("migrate -path"), "up")
	tern := documented("tern migrate")
	psql, _, _ := strings.Cut(documented("ON_ERROR_STOP"), "-f ")
	file := func(name string) string { return psql + "-f migrations/plain/" + name + ".sql" }

	for program, c := range map[string]struct{ install, down, upgrade, again, remove string }{
		"goose":   {goose + "up", goose + "down", goose + "up", "", goose + "reset"},
		"migrate": {migrate + "up", migrate + "down 1", migrate + "up", migrate + "force 1", migrate + "down -all"},
		"tern":    {tern, tern + " --destination 1", tern, "", tern + " --destination 0"},
		"psql": {
			documented("ON_ERROR_STOP"), file("00002_pgidem.down"), file("00002_pgidem.up"), "",
			file("00002_pgidem.down") + "\n" + file("00001_pgidem.down"),
		},
	} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			connString := testdb.EmptyURL(t)
			if program == "migrate" && !strings.Contains(connString, "?") {
				testdb.Missing(t, "the documented command needs a URL with a parameter")
			}
			pool := testdb.Connect(t, connString)
			testdb.Exec(t, pool, plain(t, "00001_pgidem.up"))
			first := catalog(t, pool)
			testdb.Exec(t, pool, "DROP SCHEMA pgidem CASCADE")

			mustShell(t, program, connString, c.install)
			latest := catalog(t, pool)
			testdb.Must(t, migrations.Up(t.Context(), pool))
			testdb.Equal(t, "after Up", catalog(t, pool), latest)
			works(t, pool)
			testdb.Equal(t, "stored", releasedCall(t, pool, "kept"), "claimed")

			mustShell(t, program, connString, c.down)
			testdb.Equal(t, "after one step down", catalog(t, pool), first)

			// A migration that fails half way is reported, and leaves nothing.
			testdb.Exec(t, pool, "ALTER FUNCTION pgidem.key_id RENAME TO away")
			if output, err := shell(t, program, connString, c.upgrade); err == nil || !strings.Contains(output, "key_id") {
				t.Errorf("an upgrade that cannot work gave %v:\n%s", err, output)
			}
			testdb.Exec(t, pool, "ALTER FUNCTION pgidem.away RENAME TO key_id")
			testdb.Equal(t, "after a failure", catalog(t, pool), first)

			mustShell(t, program, connString, c.again+"\n"+c.upgrade)
			testdb.Equal(t, "after the upgrade", catalog(t, pool), latest)
			testdb.Equal(t, "kept", releasedCall(t, pool, "kept"), "replayed")

			mustShell(t, program, connString, c.remove)
			testdb.Equal(t, "schema is gone", testdb.Value[bool](t, pool, "SELECT to_regnamespace('pgidem') IS NULL"), true)
		})
	}
}

func TestUpAfterOtherTools(t *testing.T) {
	t.Parallel()
	testdb.Slow(t)
	const (
		goose     = `goose -dir migrations -table pgidem.goose_db_version postgres "$DATABASE_URL" `
		psql      = `psql "$DATABASE_URL" -X `
		firstByUp = psql + "-c 'CREATE SCHEMA pgidem'\n" + goose + "up-to 1\n"
	)
	for name, script := range map[string]string{
		"the CLI":                `goose -dir migrations -table pgidem_db_version postgres "$DATABASE_URL" up-to 1`,
		"psql on file 1":         firstByUp + psql + "-f migrations/00001_pgidem.sql",
		"psql on file 1, from 2": firstByUp + goose + "up\n" + psql + "-f migrations/00001_pgidem.sql",
		"psql on file 2, from 2": firstByUp + goose + "up\n" + psql + "-f migrations/00002_pgidem.sql",
		"psql on both files":     psql + "-f migrations/00001_pgidem.sql -f migrations/00002_pgidem.sql",
		"a dump of the schema": firstByUp + `pg_dump --schema-only -f dump.sql "$DATABASE_URL"` + "\n" +
			psql + "-v ON_ERROR_STOP=1 -c 'DROP SCHEMA pgidem CASCADE' -f dump.sql",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if _, err := exec.LookPath("psql"); err != nil {
				testdb.Missing(t, "psql is not on PATH")
			}
			connString := testdb.EmptyURL(t)
			if output, err := shell(t, "goose", connString, script); strings.Contains(output, "server version mismatch") {
				t.Skip("pg_dump is older than the server")
			} else if err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			pool := testdb.Connect(t, connString)
			testdb.Must(t, migrations.Up(t.Context(), pool))
			works(t, pool)
			mustShell(t, "goose", connString, goose+"down")
			testdb.Equal(t, "version", version(t, pool), 1)
		})
	}
}

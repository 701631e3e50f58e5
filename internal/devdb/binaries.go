package devdb

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// Binaries returns the folder named by BinEnv, or else the first that Installed finds.
func Binaries() (string, error) {
	if bin := os.Getenv(BinEnv); bin != "" {
		if !hasServer(bin) {
			return "", fmt.Errorf("%s=%s has no initdb, pg_ctl and postgres", BinEnv, bin)
		}
		return filepath.Abs(bin)
	}
	if found := Installed(); len(found) > 0 {
		return found[0], nil
	}
	return "", errors.New("no initdb on PATH or where packages install it")
}

// Installed lists the folders that hold a Postgres server: the one on PATH, then
// those of the usual packages, newest first.
func Installed() []string {
	var found []string
	if initdb, err := exec.LookPath("initdb"); err == nil {
		if initdb, err = filepath.EvalSymlinks(initdb); err == nil {
			found = append(found, filepath.Dir(initdb))
		}
	}
	for _, pattern := range []string{
		"/usr/lib/postgresql/1[4-9]/bin",
		"/usr/pgsql-1[4-9]/bin",
		"/opt/homebrew/opt/postgresql@1[4-9]/bin",
		"/usr/local/opt/postgresql@1[4-9]/bin",
		"/Applications/Postgres.app/Contents/Versions/1[4-9]/bin",
	} {
		matches, _ := filepath.Glob(pattern) // fails only on a malformed pattern
		slices.Reverse(matches)
		found = append(found, matches...)
	}
	return slices.DeleteFunc(found, func(bin string) bool { return !hasServer(bin) })
}

func hasServer(bin string) bool {
	for _, program := range []string{"initdb", "pg_ctl", "postgres"} {
		if _, err := exec.LookPath(filepath.Join(bin, program)); err != nil {
			return false
		}
	}
	return true
}

package spool

import (
	"cmp"
	"os"
	"syscall"
)

// oTmpfile is O_TMPFILE, which package syscall lacks.
const oTmpfile = 0x400000 | syscall.O_DIRECTORY

// createNameless creates a file that never has a name, where the file system can.
func createNameless(dir string) (*os.File, error) {
	return os.OpenFile(cmp.Or(dir, os.TempDir()), os.O_RDWR|oTmpfile, 0o600)
}

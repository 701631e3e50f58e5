package devdb

import (
	"math"
	"testing"
)

func TestMemoryDir(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir())
	for name, got := range map[string]string{
		"the user's choice": memoryDir(), "no room": ifInMemory("/dev/shm", math.MaxUint64),
		"not a tmpfs": ifInMemory("/proc", 0), "missing": ifInMemory("/dev/shm/pgidem-missing", 0),
	} {
		if got != "" {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

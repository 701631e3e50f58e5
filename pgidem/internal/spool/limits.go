package spool

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

const (
	// Small is the size up to which a body is not counted, and so is never refused. Any HTTP connection takes more memory than that.
	Small = 16 << 10
	// leastFile is what a smaller file counts as. That bounds the open files, and the requests that wait with them.
	leastFile = 1 << 20
)

// Limits say how much is kept, and where.
type Limits struct {
	// MaxMemoryBytes is for one Buffer, and the totals are for many.
	MaxMemoryBytes int64
	Memory, Disk   Total
	TempDir        string
}

// A Total bounds the bytes that many Buffers hold together.
type Total struct {
	limit int64
	used  *atomic.Int64
}

// These have the *atomic.Int64 for each limit.
var inMemory, onDisk sync.Map

// Totals returns the totals that all callers with the same limit share. Were all limits on one
// count, a route with a high limit could leave nothing to a route with a low one.
func Totals(memoryBytes, diskBytes int64) (memory, disk Total) {
	shared := func(counts *sync.Map, limit int64) Total {
		used, _ := counts.LoadOrStore(limit, new(atomic.Int64))
		return Total{limit, used.(*atomic.Int64)}
	}
	return shared(&inMemory, memoryBytes), shared(&onDisk, diskBytes)
}

// LeavingAQuarter returns limits that stop at three quarters of the same totals.
func (l Limits) LeavingAQuarter() Limits {
	l.Memory.limit -= l.Memory.limit / 4
	l.Disk.limit -= l.Disk.limit / 4
	return l
}

// CheckRoom returns fault.ErrNoRoom if a body of that size would not fit now.
func (l Limits) CheckRoom(size int64) error {
	fitsInMemory := size <= l.MaxMemoryBytes && (size <= Small || size <= l.Memory.limit-l.Memory.used.Load())
	if fitsInMemory {
		return nil
	}
	return l.checkDisk(max(size, leastFile))
}

func (l Limits) checkDisk(size int64) error {
	if used := l.Disk.used.Load(); size > l.Disk.limit-used {
		return fmt.Errorf("%w: temporary files hold %d bytes, and %d more would pass %d; see Config.TotalDiskBytes", fault.ErrNoRoom, used, size, l.Disk.limit)
	}
	return nil
}

package spool

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// writing is held while a file grows. One that cannot is freed before the next tries, or
// uploads that fill the disk together would all fail together.
var writing sync.Mutex

// A Buffer keeps a body in memory or, past its limits, in a temporary file. It is not for concurrent use.
type Buffer struct {
	Limits
	size int64
	// Either memory or file has the body.
	memory []byte
	file   *os.File
	linked bool
	// These are its shares of the totals.
	countedInMemory, countedOnDisk int64
}

// Size is the number of bytes written.
func (b *Buffer) Size() int64 { return b.size }

// expect takes the memory or the file for a body of that size, so that a request can be refused before it is read.
// Of a large file it takes only the least, or a few clients could take all room and send nothing.
func (b *Buffer) expect(size int64) error {
	if b.growMemory(size) {
		return nil
	}
	if err := b.checkDisk(size); err != nil {
		return err
	}
	return b.writeFile(nil)
}

// Write closes b if it fails. Its error is fault.ErrNoRoom.
func (b *Buffer) Write(p []byte) (int, error) {
	if b.file == nil && b.growMemory(b.size+int64(len(p))) {
		b.memory = append(b.memory, p...)
	} else if err := b.writeFile(p); err != nil {
		return 0, err
	}
	b.size += int64(len(p))
	return len(p), nil
}

// growMemory reports whether memory can hold need bytes.
func (b *Buffer) growMemory(need int64) bool {
	has := int64(cap(b.memory))
	if need <= has || need > b.MaxMemoryBytes {
		return need <= has
	}
	size := min(max(need, 2*has), b.MaxMemoryBytes)
	if need <= Small {
		size = min(size, Small)
	} else {
		more := size - b.countedInMemory
		if b.Memory.used.Add(more) > b.Memory.limit {
			b.Memory.used.Add(-more)
			return false
		}
		b.countedInMemory = size
	}
	b.memory = append(make([]byte, 0, size), b.memory...)
	return true
}

// writeFile moves what is in memory to the file, and adds p.
func (b *Buffer) writeFile(p []byte) (err error) {
	writing.Lock()
	defer writing.Unlock()
	more := max(b.size+int64(len(p)), leastFile) - b.countedOnDisk
	if err := b.checkDisk(more); err != nil {
		b.Close()
		return err
	}
	b.Disk.used.Add(more)
	b.countedOnDisk += more
	if b.file == nil {
		if err = b.createFile(); err == nil {
			_, err = b.file.Write(b.memory)
		}
		b.freeMemory()
	}
	if err == nil {
		_, err = b.file.Write(p)
	}
	if err != nil {
		b.Close()
		return fmt.Errorf("%w: write a temporary file: %w", fault.ErrNoRoom, err)
	}
	return nil
}

// createFile makes a file with no name, which cannot outlive even a killed process.
// Failing that it removes the name at once or, on Windows, at close.
func (b *Buffer) createFile() (err error) {
	if b.file, err = createNameless(b.TempDir); err == nil {
		return nil
	}
	if b.file, err = os.CreateTemp(b.TempDir, "pgidem-body-"); err == nil {
		b.linked = os.Remove(b.file.Name()) != nil
	}
	return err
}

// Open reads the body from its start.
func (b *Buffer) Open() io.Reader {
	if b.file == nil {
		return bytes.NewReader(b.memory)
	}
	return io.NewSectionReader(b.file, 0, b.size)
}

// Bytes returns the whole body, which must not be changed.
func (b *Buffer) Bytes() ([]byte, error) {
	if b.file == nil {
		return b.memory, nil
	}
	whole := make([]byte, b.size)
	_, err := b.file.ReadAt(whole, 0)
	return whole, err
}

func (b *Buffer) freeMemory() {
	b.Memory.used.Add(-b.countedInMemory)
	b.memory, b.countedInMemory = nil, 0
}

// Close frees the memory and the file. It may be called again.
func (b *Buffer) Close() {
	b.freeMemory()
	if b.file != nil {
		_ = b.file.Close()
	}
	if b.linked {
		_ = os.Remove(b.file.Name())
	}
	b.Disk.used.Add(-b.countedOnDisk)
	b.linked, b.countedOnDisk = false, 0
}

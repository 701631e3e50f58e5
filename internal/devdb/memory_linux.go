package devdb

import (
	"os"
	"syscall"
)

// memoryDir returns a folder in memory, where databases are created and dropped faster.
// It returns "" if the user has chosen a folder, or there is none with room.
func memoryDir() string {
	if os.Getenv("TMPDIR") != "" {
		return ""
	}
	// Room for a few clusters at once, each with up to 1 GiB of WAL.
	return ifInMemory("/dev/shm", 4<<30)
}

func ifInMemory(dir string, room uint64) string {
	const tmpfs, writable = 0x01021994, 2
	var stat syscall.Statfs_t
	if syscall.Statfs(dir, &stat) != nil || stat.Type != tmpfs || stat.Bavail*uint64(stat.Bsize) < room || syscall.Access(dir, writable) != nil {
		return ""
	}
	return dir
}

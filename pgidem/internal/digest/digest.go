// Package digest hashes request bodies by what they mean, so that a retry which is spelt
// another way is still the same request. Stored rows hold these hashes: none may change.
package digest

import (
	"encoding/binary"
	"maps"
	"net/http"
	"slices"
)

// MaxBytes is the largest body that is parsed in memory.
const MaxBytes = 1 << 20

// AppendString puts the length of s before it.
func AppendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// AppendHeader appends header in a form that only equal headers share.
func AppendHeader(b []byte, header http.Header) []byte {
	b = binary.AppendUvarint(b, uint64(len(header)))
	for _, name := range slices.Sorted(maps.Keys(header)) {
		b = binary.AppendUvarint(AppendString(b, name), uint64(len(header[name])))
		for _, value := range header[name] {
			b = AppendString(b, value)
		}
	}
	return b
}

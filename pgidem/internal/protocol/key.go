package protocol

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Key has the fields of pgidem.Key.
type Key struct {
	Scope     string
	Operation string
	Value     string
}

const (
	maxValueChars    = 255
	maxScopeBytes    = 255
	maxReadableBytes = 1024
)

// Check returns an error that matches ErrInvalidKey, or nil.
func (k Key) Check() error {
	err := CheckScope(k.Scope)
	if err == nil {
		err = CheckValue(k.Value)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalidKey, err)
	}
	return nil
}

// CheckValue says what is wrong with a Key.Value, without quoting it.
func CheckValue(value string) error {
	switch {
	case value == "":
		return errors.New("the key is empty")
	case len(value) > maxValueChars*utf8.UTFMax || utf8.RuneCountInString(value) > maxValueChars:
		return fmt.Errorf("the key is longer than %d characters", maxValueChars)
	}
	return nil
}

// CheckScope says what is wrong with a Key.Scope, without quoting it.
func CheckScope(scope string) error {
	switch {
	case len(scope) > maxScopeBytes:
		return fmt.Errorf("the scope is longer than %d bytes", maxScopeBytes)
	case !isText(scope):
		return errors.New("the scope is not UTF-8 text, or contains NUL")
	}
	return nil
}

// ID identifies the key within its scope.
func (k Key) ID() [16]byte {
	sum := hashFields(k.Operation, k.Value)
	return [16]byte(sum[:16])
}

// LockID is the advisory lock of a key.
func LockID(scope string, id [16]byte) int64 {
	sum := hashFields(scope, string(id[:]))
	return int64(binary.BigEndian.Uint64(sum[:8]))
}

// Derive returns a version 8 UUID made from the whole key and a label.
func (k Key) Derive(label string) string {
	b := hashFields("pgidem.derive", k.Scope, k.Operation, k.Value, label)
	b[6], b[8] = b[6]&0x0f|0x80, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
}

// hashFields puts each field's length before it, so that fields never run together.
func hashFields(fields ...string) [sha256.Size]byte {
	buf := make([]byte, 0, 256)
	for _, field := range fields {
		buf = binary.BigEndian.AppendUint64(buf, uint64(len(field)))
		buf = append(buf, field...)
	}
	return sha256.Sum256(buf)
}

func isText(s string) bool {
	return utf8.ValidString(s) && strings.IndexByte(s, 0) < 0
}

// readable makes s fit a text column: it is cut short, and bytes that Postgres
// would refuse become \xNN.
func readable(s string) string {
	if len(s) <= maxReadableBytes && isText(s) {
		return s
	}
	var b strings.Builder
	for s != "" && b.Len() < maxReadableBytes {
		r, size := utf8.DecodeRuneInString(s)
		if r == 0 || r == utf8.RuneError && size == 1 {
			fmt.Fprintf(&b, `\x%02x`, s[0])
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	if s != "" {
		b.WriteString("...")
	}
	return b.String()
}

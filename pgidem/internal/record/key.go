package record

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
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
		return fmt.Errorf("%w: %w", fault.ErrInvalidKey, err)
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

// A Row is a key and a fingerprint as the table has them.
type Row struct {
	Scope string
	// ID identifies the key within its scope. Operation and Key are for people to read.
	ID             [16]byte
	Operation, Key string
	// Fingerprint is a SHA-256.
	Fingerprint []byte
	// Sealed says that the result is to be stored under a cipher made from the key, with the fingerprint inside.
	Sealed bool

	key Key
}

// Row returns the row of k.
func (k Key) Row(fingerprint []byte) Row {
	id, sum := hashFields(k.Operation, k.Value), sha256.Sum256(fingerprint)
	return Row{Scope: k.Scope, ID: [16]byte(id[:16]), Operation: readable(k.Operation), Key: readable(k.Value), Fingerprint: sum[:], key: k}
}

// HideKey puts a short hash in the column key. A prefix of the key would give a short key away,
// and pgidem.complete refuses an empty column.
func (r *Row) HideKey() {
	sum := sha256.Sum256([]byte(r.key.Value))
	r.Key = hex.EncodeToString(sum[:4])
}

// FingerprintColumn returns as much of the fingerprint as Postgres may see.
func (r *Row) FingerprintColumn() []byte {
	if r.Sealed {
		return []byte{}
	}
	return r.Fingerprint
}

// IsASCII reports whether the readable columns are text in every encoding.
func (r *Row) IsASCII() bool {
	beyond := func(c rune) bool { return c >= utf8.RuneSelf }
	return !strings.ContainsFunc(r.Operation, beyond) && !strings.ContainsFunc(r.Key, beyond)
}

// LockID is the advisory lock of the key.
func (r *Row) LockID() int64 {
	sum := hashFields(r.Scope, string(r.ID[:]))
	return int64(binary.BigEndian.Uint64(sum[:8]))
}

// Derive returns a version 8 UUID made from the whole key and a label. Requests with no key must not share one.
func (k Key) Derive(label string) string {
	if k.Value == "" {
		k.Value = rand.Text()
	}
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

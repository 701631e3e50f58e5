package testdb

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"testing"
)

// AEAD returns AES-GCM under key.
func AEAD(t testing.TB, key []byte) cipher.AEAD {
	t.Helper()
	block, err := aes.NewCipher(key)
	Must(t, err)
	aead, err := cipher.NewGCM(block)
	Must(t, err)
	return aead
}

// NewAEAD returns AES-GCM under a new key.
func NewAEAD(t testing.TB) cipher.AEAD { return AEAD(t, []byte(rand.Text()[:16])) }

// Unseal returns what is under the seal of a stored result. It follows pgidem/internal/record/doc.go,
// and shares no code with the library.
func Unseal(t testing.TB, scope, operation, key string, stored []byte) []byte {
	t.Helper()
	if len(stored) < 13 || stored[0] != 3 {
		t.Fatalf("the result %q is not sealed", stored)
	}
	var fields []byte
	for _, field := range []string{"pgidem.seal", scope, operation, key} {
		fields = append(binary.BigEndian.AppendUint64(fields, uint64(len(field))), field...)
	}
	secret := sha256.Sum256(fields)
	derived, err := hkdf.Key(sha256.New, secret[:], nil, "", 32)
	Must(t, err)
	inner, err := AEAD(t, derived).Open(nil, stored[1:13], stored[13:], nil)
	Must(t, err)
	return inner
}

// Unsealed is Unseal for the one row that has that key.
func Unsealed(t testing.TB, db DB, key string) string {
	t.Helper()
	var (
		scope, operation string
		stored           []byte
	)
	row := db.QueryRow(t.Context(), "SELECT scope, operation, result FROM pgidem.keys WHERE id = pgidem.key_id(operation, $1)", key)
	Must(t, row.Scan(&scope, &operation, &stored))
	return string(Unseal(t, scope, operation, key, stored))
}

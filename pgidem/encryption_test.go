package pgidem_test

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func newAEAD(t *testing.T, seed byte, mode func(cipher.Block) (cipher.AEAD, error)) cipher.AEAD {
	t.Helper()
	block, err := aes.NewCipher(bytes.Repeat([]byte{seed}, 32))
	testdb.Must(t, err)
	aead, err := mode(block)
	testdb.Must(t, err)
	return aead
}

func TestEncryptionAndRotation(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	old, next := newAEAD(t, 1, cipher.NewGCM), newAEAD(t, 2, cipher.NewGCMWithRandomNonce)
	call := func(value string, opts ...pgidem.Option) error {
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: value}, nil, returning("secret "+value), opts...)
		if err == nil {
			testdb.Equal(t, "result", result.Value, "secret "+value)
		}
		return err
	}
	testdb.Must(t, call("plain", pgidem.WithDecryption(old)))
	testdb.Must(t, call("old", pgidem.WithEncryption(old)))
	testdb.Must(t, call("next", pgidem.WithEncryption(next)))
	testdb.Equal(t, "readable rows", testdb.Value[[]string](t, pool,
		"SELECT array_agg(key) FROM pgidem.keys WHERE position('secret' IN result) > 0"), []string{"plain"})

	for _, value := range []string{"plain", "old", "next"} {
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: value}, nil, returning("ran again"),
			pgidem.WithEncryption(next), pgidem.WithDecryption(old))
		testdb.Must(t, err)
		testdb.Equal(t, "replay", result.Value, "secret "+value)
	}
	testdb.Is(t, call("old"), pgidem.ErrUnreadableResult)
	testdb.Is(t, call("old", pgidem.WithEncryption(next)), pgidem.ErrUnreadableResult)
}

func TestEncryptedResultIsBoundToItsRow(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	encryption := pgidem.WithEncryption(newAEAD(t, 1, cipher.NewGCM))
	for _, c := range []struct {
		change      string
		key         pgidem.Key
		fingerprint []byte
	}{
		{change: "scope = 'other'", key: pgidem.Key{Scope: "other", Operation: key.Operation, Value: key.Value}},
		{change: "id = pgidem.key_id('', 'other')", key: pgidem.Key{Scope: key.Scope, Value: "other"}},
		{change: "fingerprint = sha256('other')", key: key, fingerprint: []byte("other")},
		{change: "result = set_byte(result, 14, get_byte(result, 14) # 1)", key: key},
		{change: "result = substr(result, 1, 3)", key: key},
	} {
		run(t, pool, key, encryption)
		testdb.Exec(t, pool, "UPDATE pgidem.keys SET "+c.change)
		_, err := pgidem.Run(t.Context(), pool, c.key, c.fingerprint, create, encryption)
		testdb.Is(t, err, pgidem.ErrUnreadableResult)
		testdb.Rows(t, pool, 1, 1)
		testdb.Exec(t, pool, "DELETE FROM orders; DELETE FROM pgidem.keys")
	}
}

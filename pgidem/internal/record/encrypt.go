package record

import (
	"crypto/cipher"
	"crypto/rand"
	"errors"
)

// identity is the additional data of an encrypted result. A result that is copied
// to another key, tenant or request does not open there.
func (r *Row) identity(fingerprint []byte) []byte {
	sum := hashFields("pgidem.result", r.Scope, string(r.ID[:]), string(fingerprint))
	return sum[:]
}

// encrypt appends the encrypted format to stored.
func encrypt(stored []byte, aead cipher.AEAD, data, identity []byte) []byte {
	nonce := make([]byte, aead.NonceSize())
	rand.Read(nonce)
	return aead.Seal(append(append(stored, formatEncrypted), nonce...), nonce, data, identity)
}

// tryCiphers tries each cipher, which spares users from giving their keys ids.
func (s *Storage) tryCiphers(encrypted, identity []byte) ([]byte, error) {
	for _, aead := range append([]cipher.AEAD{s.Encrypt}, s.Decrypt...) {
		if aead == nil || len(encrypted) < aead.NonceSize() {
			continue
		}
		if data, err := aead.Open(nil, encrypted[:aead.NonceSize()], encrypted[aead.NonceSize():], identity); err == nil {
			return data, nil
		}
	}
	return nil, errors.New("it is encrypted, and no cipher given to WithEncryption or WithDecryption opens it")
}

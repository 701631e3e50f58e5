package record

import (
	"crypto/cipher"
	"crypto/rand"
	"errors"
)

// identity is the additional data of an encrypted result. A result that is copied
// to another key, tenant or request does not open there.
func (r *Row) identity() []byte {
	sum := hashFields("pgidem.result", r.Scope, string(r.ID[:]), string(r.Fingerprint))
	return sum[:]
}

func encrypt(aead cipher.AEAD, data, identity []byte) (stored []byte) {
	nonce := make([]byte, aead.NonceSize())
	rand.Read(nonce)
	return aead.Seal(append([]byte{formatEncrypted}, nonce...), nonce, data, identity)
}

// decrypt tries each cipher, which spares users from giving their keys ids.
func decrypt(aeads []cipher.AEAD, sealed, identity []byte) ([]byte, error) {
	for _, aead := range aeads {
		if aead == nil || len(sealed) < aead.NonceSize() {
			continue
		}
		if data, err := aead.Open(nil, sealed[:aead.NonceSize()], sealed[aead.NonceSize():], identity); err == nil {
			return data, nil
		}
	}
	return nil, errors.New("it is encrypted, and no cipher given to WithEncryption or WithDecryption opens it")
}

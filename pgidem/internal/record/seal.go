package record

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
)

// sealOverhead is the nonce and the tag of a seal.
const sealOverhead = 12 + 16

// sealer returns the cipher of one row. Its key needs the client's, of which the table has only hashes.
func (k Key) sealer() cipher.AEAD {
	secret := hashFields("pgidem.seal", k.Scope, k.Operation, k.Value)
	// None of these can fail at these sizes.
	key, _ := hkdf.Key(sha256.New, secret[:], nil, "", 32)
	block, _ := aes.NewCipher(key)
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

// seal seals all but the first byte of stored. It works in place if stored has room for sealOverhead.
func (k Key) seal(stored []byte) []byte { return k.sealer().Seal(stored[:1], nil, stored[1:], nil) }

// unseal opens sealed in place.
func (k Key) unseal(sealed []byte) ([]byte, error) {
	inner, err := k.sealer().Open(sealed[:0], nil, sealed, nil)
	if err != nil || len(inner) == 0 {
		return nil, errors.New("its seal is broken, so it is damaged or belongs to another row")
	}
	return inner, nil
}

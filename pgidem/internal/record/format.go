package record

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
)

// The first byte of a stored result says what follows.
const (
	formatPlain      = 1 // the codec's bytes
	formatEncrypted  = 2 // a nonce, and those bytes under the cipher of WithEncryption
	formatSealed     = 3 // a nonce, and under the row's own cipher one of the above, with the fingerprint before the codec's bytes
	formatUnfinished = 4 // a token, and one of the above with Progress as JSON in place of the codec's bytes
)

// Contents are what a stored result holds.
type Contents struct {
	Fingerprint []byte
	// Data are the codec's bytes.
	Data []byte
}

// wrap returns what the column result is to hold.
func (s *Storage) wrap(r *Row, data []byte) []byte {
	switch {
	case !r.Sealed && s.Encrypt == nil:
		return append([]byte{formatPlain}, data...)
	case !r.Sealed:
		return encrypt(nil, s.Encrypt, data, r.identity(r.Fingerprint))
	case s.Encrypt == nil:
		stored := make([]byte, 0, 2+len(r.Fingerprint)+len(data)+sealOverhead)
		stored = append(append(stored, formatSealed, formatPlain), r.Fingerprint...)
		return r.key.seal(append(stored, data...))
	}
	return r.key.seal(encrypt([]byte{formatSealed}, s.Encrypt, slices.Concat(r.Fingerprint, data), r.identity(nil)))
}

// Unwrap reads the columns fingerprint and result of r, whoever has written them. It may overwrite result, which is not empty.
func (s *Storage) Unwrap(r *Row, fingerprint, result []byte) (Contents, error) {
	if result[0] != formatSealed {
		data, err := s.decrypt(result, r.identity(fingerprint))
		if err == nil && len(fingerprint) == 0 {
			err = errors.New("it has neither a seal nor a fingerprint")
		}
		return Contents{fingerprint, data}, err
	}
	inner, err := r.key.unseal(result[1:])
	if err != nil {
		return Contents{}, err
	}
	if inner, err = s.decrypt(inner, r.identity(nil)); err != nil {
		return Contents{}, err
	}
	if len(inner) < sha256.Size {
		return Contents{}, errors.New("it has no fingerprint under its seal")
	}
	return Contents{inner[:sha256.Size], inner[sha256.Size:]}, nil
}

// decrypt reads the plain and the encrypted format.
func (s *Storage) decrypt(stored, identity []byte) ([]byte, error) {
	switch stored[0] {
	case formatPlain:
		return stored[1:], nil
	case formatEncrypted:
		return s.tryCiphers(stored[1:], identity)
	}
	return nil, fmt.Errorf("its format, %d, is unknown to this version", stored[0])
}

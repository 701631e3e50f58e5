package record

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// The first byte of a stored result says what follows.
const (
	formatPlain      = 1 // the codec's bytes
	formatEncrypted  = 2 // a nonce, and those bytes under the cipher of WithEncryption
	formatSealed     = 3 // a nonce, and under the row's own cipher one of the above, with the fingerprint before the codec's bytes
	formatUnfinished = 4 // a token of 16 bytes, and one of the above with Progress as JSON in place of the codec's bytes
)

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

// Unwrap returns the codec's bytes from the columns fingerprint and result, whoever has written them. It may overwrite
// result, which is not empty. The error is fault.ErrMismatch if r has another fingerprint, unless that is nil.
func (s *Storage) Unwrap(r *Row, fingerprint, result []byte) (data []byte, err error) {
	switch {
	case result[0] == formatSealed:
		fingerprint, data, err = s.openSealed(r, result[1:])
	case len(fingerprint) == 0:
		err = errors.New("it has neither a seal nor a fingerprint")
	default:
		data, err = s.decrypt(r, fingerprint, result)
	}
	if err == nil && r.Fingerprint != nil && !bytes.Equal(r.Fingerprint, fingerprint) {
		return nil, fault.ErrMismatch
	}
	return data, err
}

func (s *Storage) openSealed(r *Row, sealed []byte) (fingerprint, data []byte, err error) {
	inner, err := r.key.unseal(sealed)
	if err != nil {
		return nil, nil, err
	}
	if inner, err = s.decrypt(r, nil, inner); err != nil {
		return nil, nil, err
	}
	if len(inner) < sha256.Size {
		return nil, nil, errors.New("it has no fingerprint under its seal")
	}
	return inner[:sha256.Size], inner[sha256.Size:], nil
}

// decrypt reads the plain and the encrypted format.
func (s *Storage) decrypt(r *Row, fingerprint, stored []byte) ([]byte, error) {
	switch stored[0] {
	case formatPlain:
		return stored[1:], nil
	case formatEncrypted:
		return s.tryCiphers(stored[1:], r.identity(fingerprint))
	}
	return nil, fmt.Errorf("its format, %d, is unknown to this version", stored[0])
}

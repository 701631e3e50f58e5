package record

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

// headSize is that of the format and the owner's token, which Postgres compares.
const headSize = 1 + 16

// Progress is what the row of a key holds after some of its steps.
type Progress struct {
	// Values has the encoded value of each step that has succeeded, by name.
	Values map[string][]byte
	// Lease is how long a Call may run from when the row was written, or zero if none is running.
	Lease time.Duration
	// Head is the start of the stored bytes. It is new at each write, so it tells whether anyone else has written since.
	Head []byte `json:"-"`
}

// IsUnfinished reports whether result holds Progress.
func IsUnfinished(result []byte) bool { return len(result) > 0 && result[0] == formatUnfinished }

// WrapProgress gives p a new head, and returns what the column result is to hold.
func (s *Storage) WrapProgress(r *Row, p *Progress) ([]byte, error) {
	data, _ := json.Marshal(p) // cannot fail
	if len(data) > MaxResultBytes {
		return nil, fmt.Errorf("pgidem: the values of the steps take %d bytes together, over the limit of %d", len(data), MaxResultBytes)
	}
	p.Head = make([]byte, headSize)
	rand.Read(p.Head)
	p.Head[0] = formatUnfinished
	return append(p.Head[:headSize:headSize], s.wrap(r, data)...), nil
}

// UnwrapProgress is Unwrap for a result that IsUnfinished.
func (s *Storage) UnwrapProgress(r *Row, fingerprint, result []byte) (p Progress, err error) {
	if len(result) <= headSize {
		return p, errors.New("its steps are cut short")
	}
	data, err := s.Unwrap(r, fingerprint, result[headSize:])
	if err == nil {
		err = json.Unmarshal(data, &p)
	}
	p.Head = result[:headSize]
	return p, err
}

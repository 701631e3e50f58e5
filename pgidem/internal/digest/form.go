package digest

import (
	"crypto/sha256"
	"encoding/json"
	"net/url"
	"strings"
)

// Form hashes the fields of a URL-encoded form. ok is false if data is not one, is empty
// or too large, or could be read in two ways.
func Form(data []byte) (digest []byte, ok bool) {
	// curl -d labels JSON as a form, and in JSON a plus is no space.
	if len(data) == 0 || len(data) > MaxBytes || json.Valid(data) {
		return nil, false
	}
	values, err := url.ParseQuery(string(data))
	if err != nil {
		return nil, false
	}
	for name := range values {
		// In items[][id]=1&items[][size]=2, order says which item a field belongs to.
		if strings.Contains(name, "[][") {
			return nil, false
		}
	}
	sum := sha256.Sum256([]byte(values.Encode()))
	return sum[:], true
}

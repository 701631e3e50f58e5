package idemhttp

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// keyValue returns the key that r carries, or "" if it has none.
func (h *Helper) keyValue(r *http.Request) (string, error) {
	if !h.covers(r) {
		return "", nil
	}
	lines := r.Header.Values(h.cfg.KeyHeader)
	if len(lines) == 0 {
		if h.cfg.RequireKey {
			return "", refusal(http.StatusBadRequest, CodeKeyMissing, "The "+h.cfg.KeyHeader+" header is required.")
		}
		return "", nil
	}
	value, err := parseKey(lines)
	if limit := h.cfg.MaxKeyBytes; err == nil && limit > 0 && len(value) > limit {
		err = fmt.Errorf("the key is longer than %d bytes", limit)
	}
	if err != nil {
		return "", refusal(http.StatusBadRequest, CodeKeyInvalid, fmt.Sprintf("The %s header is invalid: %v.", h.cfg.KeyHeader, err))
	}
	return value, nil
}

// parseKey returns the one key that the lines of the header all spell.
func parseKey(lines []string) (key string, err error) {
	for i, line := range lines {
		value := strings.Trim(line, " \t")
		if strings.HasPrefix(value, `"`) {
			if value, err = unquote(value); err != nil {
				return "", err
			}
		}
		if i > 0 && value != key {
			return "", errors.New("it was sent twice with different keys")
		}
		key = value
	}
	return key, protocol.CheckValue(key)
}

// unquote parses s, which starts with a quote, as a String of RFC 9651.
func unquote(s string) (string, error) {
	var key strings.Builder
	for i := 1; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"' && i == len(s)-1:
			return key.String(), nil
		case c == '"':
			return "", errors.New("there is text after the closing quote")
		case c == '\\':
			if i++; i == len(s) || s[i] != '"' && s[i] != '\\' {
				return "", errors.New("a backslash may only escape a quote or a backslash")
			}
		case c < ' ' || c > '~':
			return "", errors.New("a quoted key may hold only printable ASCII")
		}
		key.WriteByte(s[i])
	}
	return "", errors.New("the closing quote is missing")
}

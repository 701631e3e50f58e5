package idemhttp

import (
	"fmt"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/internal/keyheader"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

func (q *Request) readKey() (err error) {
	q.Key.Value, err = q.keyValue()
	q.settings.Keyless = err == nil && q.Key.Value == ""
	return err
}

// keyValue returns the key that the request carries, or "" if it has none.
func (q *Request) keyValue() (value string, err error) {
	h, r := q.helper, q.r
	if !h.covers(r) {
		return "", nil
	}
	source, present := "The idempotency key", false
	if h.cfg.Key != nil {
		if bodyErr := q.inspect(func(r *http.Request) { value, err = h.cfg.Key(r) }); bodyErr != nil {
			return "", bodyErr
		}
		present = value != "" || err != nil
	} else {
		lines := r.Header.Values(h.cfg.KeyHeader)
		if source, present = h.keySource, len(lines) > 0; present {
			value, err = keyheader.Parse(lines)
		}
	}
	if !present {
		if h.cfg.RequireKey {
			return "", refusal(http.StatusBadRequest, CodeKeyMissing, source+" is required.")
		}
		return "", nil
	}

	cause := err
	if err == nil {
		err = record.CheckValue(value)
	}
	if limit := h.cfg.MaxKeyBytes; err == nil && limit > 0 && len(value) > limit {
		err = fmt.Errorf("the key is longer than %d bytes", limit)
	}
	if err == nil {
		return value, nil
	}
	p := Problem{Status: http.StatusBadRequest, Code: CodeKeyInvalid, Detail: fmt.Sprintf("%s is invalid: %v.", source, err)}
	if h.cfg.Key != nil {
		p.Err = cause
	}
	return "", &problemError{p}
}

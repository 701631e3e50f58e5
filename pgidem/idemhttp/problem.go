package idemhttp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A Code says what kind of [Problem] it is. Later versions may add codes.
type Code string

// The codes, with their default statuses.
const (
	CodeKeyMissing        Code = "idempotency_key_missing"   // 400
	CodeKeyInvalid        Code = "idempotency_key_invalid"   // 400
	CodeKeyReused         Code = "idempotency_key_reused"    // 409
	CodeKeyInFlight       Code = "idempotency_key_in_flight" // 409, with Retry-After
	CodeRequestUnreadable Code = "request_unreadable"        // 400
	CodeRequestTooLarge   Code = "request_too_large"         // 413
	CodeInternalError     Code = "internal_error"            // 500
	CodeUnavailable       Code = "unavailable"               // 503, with Retry-After
)

// A Problem is an error that this package answers with, in place of a handler's response.
type Problem struct {
	Status int
	Code   Code
	// Detail is a sentence that is safe to show to the client.
	Detail string
	// Err is the cause, if there is one. It is not for the client.
	Err error `json:"-"`
}

// WriteProblem writes p as application/problem+json (RFC 9457), with the member "code".
func WriteProblem(w http.ResponseWriter, _ *http.Request, p Problem) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(struct { // fails only if the client has gone
		Type   string `json:"type"`
		Title  string `json:"title"`
		Status int    `json:"status"`
		Detail string `json:"detail"`
		Code   Code   `json:"code"`
	}{"about:blank", http.StatusText(p.Status), p.Status, p.Detail, p.Code})
}

// problemError is an error whose answer is already decided.
type problemError struct{ Problem }

func (e *problemError) Error() string { return e.Detail }

func refusal(status int, code Code, detail string) error {
	return &problemError{Problem{Status: status, Code: code, Detail: detail}}
}

func tooLarge(limit int64) error {
	return refusal(http.StatusRequestEntityTooLarge, CodeRequestTooLarge, fmt.Sprintf("The request body is over the limit of %d bytes.", limit))
}

func unreadable(err error) error {
	return &problemError{Problem{http.StatusBadRequest, CodeRequestUnreadable, "The request body could not be read.", err}}
}

func unavailable(err error) Problem {
	return Problem{http.StatusServiceUnavailable, CodeUnavailable, "The request could not be completed. Retry it with the same idempotency key.", err}
}

func internalError(err error) Problem {
	return Problem{http.StatusInternalServerError, CodeInternalError, "The server failed to process the request.", err}
}

func problemFor(err error) Problem {
	var decided *problemError
	switch {
	case errors.As(err, &decided):
		return decided.Problem
	case errors.Is(err, pgidem.ErrMismatch):
		return Problem{http.StatusConflict, CodeKeyReused, "This idempotency key was already used for a different request.", err}
	case errors.Is(err, pgidem.ErrInFlight), errors.Is(err, pgidem.ErrNoResult):
		return Problem{http.StatusConflict, CodeKeyInFlight, "A request with this idempotency key is in progress. Retry it later.", err}
	case fault.Transient(err) && !errors.Is(err, pgidem.ErrUnreadableResult):
		return unavailable(err)
	}
	return internalError(err)
}

// log tells of a problem whose cause the client does not see.
func (h *Helper) log(r *http.Request, p Problem) {
	if p.Status < http.StatusInternalServerError {
		return
	}
	level := slog.LevelError
	if errors.Is(r.Context().Err(), context.Canceled) {
		level = slog.LevelDebug // the client hung up
	}
	cmp.Or(h.cfg.Logger, slog.Default()).Log(r.Context(), level, "idemhttp: request failed",
		"method", r.Method, "path", r.URL.EscapedPath(), "status", p.Status, "error", p.Err)
}

// refuse answers with the problem that err stands for.
func (h *Helper) refuse(w http.ResponseWriter, r *http.Request, err error) {
	p := problemFor(err)
	h.log(r, p)
	if p.Code == CodeKeyInFlight || p.Code == CodeUnavailable {
		seconds := (h.cfg.RetryAfter-1)/time.Second + 1
		w.Header().Set("Retry-After", strconv.FormatInt(int64(seconds), 10))
	}
	h.cfg.WriteProblem(w, r, p)
}

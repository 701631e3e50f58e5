package rpc

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strconv"
	"time"

	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A Code is a status code. gRPC and Connect number them alike.
type Code = code.Code

// isServerFault reports whether c is a 5xx in HTTP.
func isServerFault(c Code) bool {
	switch c {
	case code.Code_UNKNOWN, code.Code_DEADLINE_EXCEEDED, code.Code_UNIMPLEMENTED, code.Code_INTERNAL, code.Code_UNAVAILABLE, code.Code_DATA_LOSS:
		return true
	default:
		return false
	}
}

// A Refusal is an error that an interceptor answers with, in place of a handler's reply.
type Refusal struct {
	Code Code
	// Message is a sentence that is safe to show to the client.
	Message string
	// RetryAfter is positive if a retry is safe and worthwhile.
	RetryAfter time.Duration

	reason string
	cause  error
}

func (r *Refusal) Error() string { return r.Message }

// Details returns the details of the status.
func (r *Refusal) Details() []proto.Message {
	details := []proto.Message{&errdetails.ErrorInfo{Reason: r.reason, Domain: "pgidem"}}
	if r.RetryAfter > 0 {
		details = append(details, &errdetails.RetryInfo{RetryDelay: durationpb.New(r.RetryAfter)})
	}
	return details
}

// PushbackTrailer tells gRPC's retry policy how long to wait. That ignores RetryInfo.
const PushbackTrailer = "grpc-retry-pushback-ms"

// Delay returns RetryAfter in whole units, rounded up.
func (r *Refusal) Delay(unit time.Duration) string {
	return strconv.FormatInt(min(int64((r.RetryAfter-1)/unit+1), math.MaxInt32), 10)
}

func badRequest(reason, message string) *Refusal {
	return &Refusal{Code: code.Code_INVALID_ARGUMENT, Message: message, reason: reason}
}

func internalError(cause error) *Refusal {
	return &Refusal{Code: code.Code_INTERNAL, Message: "The server failed to process the request.", reason: "INTERNAL_ERROR", cause: cause}
}

func (s *Server) refusalFor(ctx context.Context, err error, keyless bool) *Refusal {
	var decided *Refusal
	switch {
	case errors.As(err, &decided):
		return decided
	case errors.Is(err, pgidem.ErrMismatch):
		// Not ALREADY_EXISTS, which the caller of a Create takes for a success.
		return badRequest("IDEMPOTENCY_KEY_REUSED", "This idempotency key was already used for a different request.")
	case errors.Is(err, pgidem.ErrInFlight), errors.Is(err, pgidem.ErrNoResult):
		// Not ABORTED: the one code that retry policies agree on is UNAVAILABLE.
		return &Refusal{code.Code_UNAVAILABLE, "A request with this idempotency key is in progress. Retry it later.", s.cfg.RetryAfter, "IDEMPOTENCY_KEY_IN_FLIGHT", nil}
	case errors.Is(err, pgidem.ErrUnreadableResult):
		return internalError(err)
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return &Refusal{code.Code_DEADLINE_EXCEEDED, "The deadline passed before the request was answered.", 0, "DEADLINE_EXCEEDED", err}
	case ctx.Err() != nil:
		return &Refusal{code.Code_CANCELLED, "The request was cancelled.", 0, "CANCELLED", err}
	case keyless && errors.Is(err, pgidem.ErrOutcomeUnknown):
		// A retry policy would repeat work that may have committed.
		return &Refusal{code.Code_UNKNOWN, "The request may have taken effect. It had no idempotency key, so a retry may repeat it.", 0, "OUTCOME_UNKNOWN", err}
	case fault.Transient(err):
		return &Refusal{code.Code_UNAVAILABLE, "The request could not be completed. Retry it with the same idempotency key.", s.cfg.RetryAfter, "UNAVAILABLE", err}
	}
	return internalError(err)
}

// refuse returns the refusal that err stands for, and logs what it hides from the client.
func (s *Server) refuse(ctx context.Context, method string, err error, keyless bool) *Refusal {
	r := s.refusalFor(ctx, err, keyless)
	if r.cause != nil {
		level := slog.LevelError
		if r.Code == code.Code_CANCELLED {
			level = slog.LevelDebug // the client hung up
		}
		s.Logger().Log(ctx, level, s.name+": request failed", "method", method, "code", r.Code.String(), "error", r.cause)
	}
	return r
}

package idemconnect

import (
	"context"
	"errors"
	"maps"
	"os"

	"connectrpc.com/connect"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/pgidem/idempotency/pgidem/internal/rpc"
)

// asSent returns the error that the server sends for err.
func asSent(err error) *connect.Error {
	sent, ok := errors.AsType[*connect.Error](err)
	switch {
	case ok:
		return sent
	case errors.Is(err, context.Canceled):
		return connect.NewError(connect.CodeCanceled, err)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return connect.NewError(connect.CodeDeadlineExceeded, err)
	}
	return connect.NewError(connect.CodeUnknown, err)
}

// failure returns the reply of a handler that has returned err.
func (all sections) failure(err error) rpc.Reply {
	sent := asSent(err)
	reply := rpc.Reply{Err: err, Status: &status.Status{Code: int32(sent.Code()), Message: sent.Message()}}
	for _, detail := range sent.Details() {
		reply.Status.Details = append(reply.Status.Details, &anypb.Any{TypeUrl: "type.googleapis.com/" + detail.Type(), Value: detail.Bytes()})
	}
	carrier := connect.NewResponse(&struct{}{})
	if !connect.IsWireError(sent) { // whose metadata Connect does not pass on
		copied := *sent // since Meta writes, and handlers may share an error
		maps.Copy(carrier.Trailer(), copied.Meta())
	}
	reply.Metadata, _ = all.fields(carrier) // what cannot be stored is still sent the first time
	return reply
}

// replayFailure returns the error of a stored refusal.
func (all sections) replayFailure(reply rpc.Reply) error {
	err := connect.NewError(connect.Code(reply.Status.GetCode()), errors.New(reply.Status.GetMessage()))
	for _, stored := range reply.Status.GetDetails() {
		detail, _ := connect.NewErrorDetail(stored) // cannot fail for an Any
		err.AddDetail(detail)
	}
	carrier := connect.NewResponse(&struct{}{})
	all.replay(reply.Metadata, carrier)
	maps.Copy(err.Meta(), carrier.Header())
	maps.Copy(err.Meta(), carrier.Trailer())
	return err
}

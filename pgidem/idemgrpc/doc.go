// Package idemgrpc makes the unary methods of a gRPC server safe to retry.
//
// Its interceptor runs each call that has a key in a Postgres transaction, and stores the response
// in it. A success commits before it is sent, and a server's error or a panic rolls back. A retry
// with the same key gets the stored message and the handler's metadata, with the header
// "idempotent-replayed: true".
//
// The key is the metadata idempotency-key. It may also be in a string field of the request: in
// request_id, as in AIP-155, for the methods in Config.Methods, or in the one that Config.KeyField
// names. The key is bound to the method and to the rest of the request's value. A key stored here
// replays through idemconnect. Streams pass through.
//
// The interceptor's own errors carry a google.rpc.ErrorInfo. A key in flight and an
// unreachable database are UNAVAILABLE, with a google.rpc.RetryInfo. A key that is invalid
// or was used for another request is INVALID_ARGUMENT.
package idemgrpc

// Package idemconnect makes the unary methods of a Connect server safe to retry.
//
// Its interceptor runs each call in a Postgres transaction and stores the response in it.
// A success commits before it is sent, and an error or a panic rolls back,
// unless Config.Fate says otherwise. A retry with
// the same key gets the stored message and the handler's metadata, with the header
// "idempotent-replayed: true".
//
// The key is the request's string field request_id, as in AIP-155, or the metadata
// idempotency-key. Config.KeyField names another field, or none. The key is bound to the
// method and to the rest of the request's value. A key stored here replays through
// idemgrpc. Streams and clients' calls pass through.
//
// The interceptor's own errors carry a google.rpc.ErrorInfo. A key in flight and an
// unreachable database are UNAVAILABLE, with a google.rpc.RetryInfo. A key that is invalid
// or was used for another request is INVALID_ARGUMENT.
package idemconnect

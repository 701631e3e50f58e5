// Package idemhttp serves the Idempotency-Key header with net/http.
//
// For a request with a key, [Middleware] opens a transaction and hands it to the handler
// through a pgidem.DB or [Tx]. It holds the response back, stores it in that transaction,
// commits, and only then sends it.
// So a client never sees a success that is not committed, and its retry gets the same
// response without the handler running again. It takes no more round trips than the
// handler's one transaction would alone. [MiddlewareSQL] is the same on database/sql.
//
// The stored response and the request's fingerprint are encrypted under the client's key,
// of which Postgres gets only hashes.
//
// A handler that opens its own transaction and calls pgidem.Do gets the same answers
// from a [Helper].
//
// # Handlers
//
// A request with no key passes through, unless its handler asks for [Tx]. In a transaction,
// a handler reads its request and writes its response as usual, with these exceptions:
//
//   - It must call Write, WriteHeader or Flush. Some routers render an error only after
//     the middleware has returned, so silence is rolled back and answered with a 500,
//     unless Config.ImplicitOK is set.
//   - Flush sends nothing, 1xx responses are dropped, and the connection cannot be
//     hijacked.
//   - With a key, Accept-Encoding offers gzip at most, because a replay must be able
//     to undo the encoding for a retry that does not accept it.
//
// Put authentication, CORS, compression, timeouts and panic recovery outside the
// middleware.
package idemhttp

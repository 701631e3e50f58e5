// Package pgidem makes retries safe for services on Postgres.
//
// For one key, the business writes and the stored result commit together, once, or
// not at all. There is no second commit and no recovery job: when a
// process dies, Postgres rolls both back and the key is free.
//
// # Use
//
// Apply the schema with package migrations. Then wrap the work in [Do], inside a
// transaction that you have, or in [Run], which opens one. A [Key] names the work,
// and a fingerprint, such as the request body, tells a retry from a different
// request that reuses the key. A call has one of these outcomes:
//
//   - The key is new or has expired: fn runs, and its result is stored.
//   - The key is done: the stored result comes back, with Replayed set.
//   - The key is done, with another fingerprint: [ErrMismatch].
//   - Another attempt is running: [ErrInFlight], at once or after [WithWait].
//   - fn fails or panics: its writes are undone, and the key is free.
//
// [DoBatch] is Do for many keys at once, and [Lookup] only reads a result. A [DB] lets code
// that holds a pool join the transaction through its context. Packages idemhttp, idemgrpc and idemconnect wrap
// handlers, idemsql is all this for database/sql, and idemtest checks the result.
//
// Expired rows count as absent. Delete them with [Purge], [PurgeEvery] or pg_cron.
//
// # Results
//
// A []byte is stored as it is, and any other type as JSON unless [WithCodec] says
// otherwise. The first call returns the result as read back from those bytes, so
// it sees exactly what a retry will. A result that JSON would change, as by leaving out
// an unexported field, is an error before the commit. Tag a field json:"-" to leave it
// out on purpose. A stored result survives adding or removing a field, but after a rename
// it is [ErrUnreadableResult].
//
// # What is not covered
//
// Only writes through the transaction given to fn, or through a DB, are covered. An email or an API
// call made by fn is not undone by a rollback, and happens again on a retry. Make
// such a call in [Call], after a [Step] that commits what it needs, or enqueue it in the same transaction.
// What may be lost in a crash, but must not happen early, can go in [AfterCommit].
package pgidem

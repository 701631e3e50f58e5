// Package idemtest helps to test code that uses pgidem, on a real Postgres.
//
// [Check] puts an endpoint through retries and faults, and says what went wrong. It commits
// for real, so give it a database that can be thrown away.
//
// [WithTx] and [WithTxSQL] are for all other tests of a handler. They run it inside a
// transaction of the test's, which the test then rolls back.
package idemtest

// Package attempt shares one transaction among everything that fn does, so that code which was
// written for a pool gets the pool's results, or fails with nothing kept. There are five rules:
//
//  1. A DB joins an attempt on its own pool, and refuses one that may be on its database (package route).
//  2. One call at a time, in order of arrival. Rows are read into memory (call.go, package serial).
//  3. Begin is a savepoint, and other goroutines wait for its end (tx.go).
//  4. Its own goroutine cannot wait, so what that sends goes in beside the savepoint. The attempt
//     fails if a rollback then undoes such a write (package savepoint).
//  5. After the attempt, a call waits for the outcome (outcome.go).
//
// The tests here show each rule on pgx. Package internal/behaviour has the cases
// that every driver must pass, and internal/standin compares random programs with the pool.
package attempt

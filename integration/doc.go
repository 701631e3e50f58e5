// Package integration tests the packages together: under faults, against a model,
// and against the docs.
//
// In the fault tests, three server processes share each key among three retrying clients.
// Afterwards a checker demands that:
//
//   - Every key has exactly one business row, and every success is byte-identical and names that row.
//   - No record lacks its business row, nor a business row its record.
//   - No key is stuck, and no lock, connection, goroutine or temporary file is left.
//   - A function given to AfterCommit has run before its client was answered, and never twice or without its commit.
//   - A refusal has kept its write.
//   - A key with steps has exactly one charge, at a provider that refuses a key with other parameters.
//
// TestCheckerCatchesABrokenServer shows it failing on a server that stores the result after the commit.
package integration

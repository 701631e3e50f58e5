// Package integration tests the packages together: under faults, against a model,
// and against the docs.
package integration

// Package citus tests pgidem on a running Citus cluster: a coordinator and at least two
// workers. PGIDEM_CITUS_URL names a database there that has the extension and knows the
// workers, for a superuser whom every node trusts. Without it, the tests are skipped.
//
// The tests create databases of their own on every node. They put a loopback proxy
// before each worker, so the coordinator must run on the same machine, and every node
// needs citus.node_conninfo = 'sslmode=disable'.
package citus

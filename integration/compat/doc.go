// Package compat tests pgidem with third-party drivers, routers, clients and SDKs. It is
// a module of its own, so that none of them reaches a user's go.mod.
package compat

package idemgin

import (
	"errors"
	"reflect"
	"slices"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/pgidem"
)

// Two things that a chain can do with its gin.Context would take its writes out of the attempt.
// Gin offers no way to prevent either, so this file, and no other, uses its private fields.

// private returns a field of c that can be set, or the zero Value if this version of Gin lacks it.
func private(c *gin.Context, name string) reflect.Value {
	field := reflect.ValueOf(c).Elem().FieldByName(name)
	if !field.IsValid() {
		return field
	}
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem()
}

// hasTimeout reports whether a handler that has yet to run is named for a timeout. Most such
// middleware returns while the handler goes on in a goroutine, with c.
func hasTimeout(c *gin.Context) bool {
	names := c.HandlerNames()
	rest := names[min(int(private(c, "index").Int())+1, len(names)):]
	return slices.ContainsFunc(rest, func(name string) bool { return strings.Contains(strings.ToLower(name), "timeout") })
}

// fork returns a context on which the rest of c's chain can run. Unlike c, it never goes on to
// mean the pool, or to serve another request. merge tells c what the chain has done.
func fork(c *gin.Context) (forked *gin.Context, merge func()) {
	forked = c.Copy()
	forked.Writer, forked.Errors, forked.Accepted = c.Writer, slices.Clone(c.Errors), c.Accepted
	for field := range reflect.TypeFor[gin.Context]().Fields() {
		if !field.IsExported() && field.Type.PkgPath() != "sync" {
			private(forked, field.Name).Set(private(c, field.Name))
		}
	}
	return forked, func() {
		for key, value := range forked.Copy().Keys {
			c.Set(key, value)
		}
		c.Request, c.Errors = forked.Request, slices.Clone(forked.Errors)
		private(c, "index").Set(private(forked, "index"))
	}
}

var errHandleContext = errors.New("idemgin: Engine.HandleContext would answer before the commit; " +
	"put the middleware on the route that it leads to, and not on the one that calls it")

// wasReset reports whether Engine.HandleContext has been called on c, which had joined a request.
func wasReset(c *gin.Context) bool {
	_, joined := c.Get(pgidem.ContextKey)
	return !joined
}

// nextInTx is c.Next, but stops a call of Engine.HandleContext before it runs any handler. From Gin 1.7 on,
// that call first clears c.params, and so panics if there is none. Before, only another middleware can stop it.
func nextInTx(c *gin.Context) {
	if params := private(c, "params"); params.IsValid() {
		defer params.Set(reflect.ValueOf(params.Interface()))
		params.SetZero()
	}
	defer func() {
		if wasReset(c) {
			_ = recover()
			c.Abort()
		}
	}()
	c.Next()
}

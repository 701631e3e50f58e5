// Package idemgin makes the routes of a Gin service safe to retry. It needs Gin 1.6.3 or later.
//
// Its middleware is that of [idemhttp], with the same settings, answers and stored rows. Put
// it after authentication, on the engine, a group or a route, and give the repositories a
// pgidem.DB or the result of idemsql.NewDB. A handler then joins the request's transaction
// whichever context it passes: c, a copy of it, c.Request.Context(), or one derived from
// those. The engine's ContextWithFallback makes no difference. What outer middleware has
// taken from c.Request.Context() beforehand does not join.
//
// A handler that calls c.Error has failed. If its status is 400 or more, Config.Fate decides
// as usual. Otherwise it is rolled back, and the answer is a 500 unless outer middleware renders
// the error. For such an error to keep its writes, as a 4xx does, put the middleware that
// renders it after this one.
//
// Once the middleware has returned, c and c.Request.Context() mean the pool again. A goroutine
// that outlives the handler must be given c.Copy(), as Gin requires: c itself goes on to
// serve another request, and would lead to that one's transaction. After a middleware with
// "timeout" in its function's name, which may abandon the handler, the chain runs on such a copy.
package idemgin

package protocol

import "context"

// InTest returns a context in which the transaction of session, from InTx or InSQLTx, is
// that of every call, request and DB on its database, until end is called.
func InTest(ctx context.Context, session Session) (_ context.Context, end func()) {
	a := session.attempt()
	a.test = true
	a.start(ctx)
	return a, a.end
}

// WithProbe has each outermost attempt under the context call probe, when its work has
// returned and is about to be kept. If probe fails, the attempt ends as if its
// connection had been lost before the commit.
func WithProbe(ctx context.Context, probe func(*Attempt) error) context.Context {
	return &Attempt{Context: ctx, outer: attemptIn(ctx), probe: probe}
}

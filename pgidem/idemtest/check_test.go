package idemtest_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func (s stack) endpoint(handler http.Handler) idemtest.Endpoint {
	return idemtest.Endpoint{
		Handler: handler, Effects: s.onPool(countOrders),
		Request: post("acme", `"tea"`), Changed: post("acme", `"coffee"`), OtherTenant: post("globex", `"tea"`),
	}
}

// numbered appends another number to each answer, as if it were a request's id.
func numbered(next http.Handler) http.Handler {
	var n atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r)
		fmt.Fprint(w, "#", n.Add(1))
	})
}

func TestBodyThatOuterMiddlewareHasRead(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 4)
		drain := func(r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }
		for name, outer := range map[string]func(*http.Request){
			"all":            drain,
			"a part":         func(r *http.Request) { _, _ = r.Body.Read(make([]byte, 1)) },
			"after decoding": func(r *http.Request) { r.ContentLength = -1; drain(r) },
			"to take its size": func(r *http.Request) {
				if r.ContentLength < 0 {
					drain(r)
				}
			},
		} {
			t.Run(name, func(t *testing.T) {
				next := s.orders(idemhttp.Config{})
				e := s.endpoint(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					outer(r)
					next.ServeHTTP(w, r)
				}))
				e.Changed = nil
				testdb.Says(t, idemtest.Check(t.Context(), e), "put a copy back in r.Body")
			})
		}
	})
}

func TestSoundEndpointsPass(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s, one := connect(t, 4), connect(t, 1)
		type (
			cfg      = idemhttp.Config
			endpoint = idemtest.Endpoint
		)
		for name, adapt := range map[string]func(*endpoint){
			"the defaults":     func(*endpoint) {},
			"a pool of one":    func(e *endpoint) { *e = one.endpoint(one.orders(cfg{})) },
			"a Helper":         func(e *endpoint) { e.Handler = s.byHand(commitThenAnswer) },
			"Run alone":        func(e *endpoint) { e.Handler = s.byRun(always(409)) },
			"applied twice":    func(e *endpoint) { e.Handler = s.wrap(cfg{}, e.Handler) },
			"a TimeoutHandler": func(e *endpoint) { e.Handler = http.TimeoutHandler(s.byHand(commitThenAnswer), time.Minute, "") },
			"a length is required": func(e *endpoint) {
				next := e.Handler
				e.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if r.ContentLength < 0 {
						w.WriteHeader(http.StatusLengthRequired)
						return
					}
					next.ServeHTTP(w, r)
				})
			},
			"waiting": func(e *endpoint) {
				e.Handler = s.orders(cfg{Options: []pgidem.Option{pgidem.WithWait(time.Minute), pgidem.WithGracePeriod(time.Minute)}})
			},
			"another header, and one key for all endpoints": func(e *endpoint) {
				e.Handler = s.orders(cfg{KeyHeader: "X-Key", RequireKey: true, Operation: func(*http.Request) string { return "" }})
				for _, build := range []*func(string) *http.Request{&e.Request, &e.Changed, &e.OtherTenant} {
					usual := *build
					*build = func(key string) *http.Request {
						r := usual("")
						r.Header.Set("X-Key", key)
						return r
					}
				}
			},
			"no fingerprint": func(e *endpoint) { e.Handler, e.Changed = s.orders(cfg{Fingerprint: idemhttp.NoFingerprint}), nil },
			"one tenant": func(e *endpoint) {
				e.Handler, e.OtherTenant, e.SingleTenant = s.orders(cfg{Scope: idemhttp.SingleTenant}), nil, true
			},
			"other statuses and remembered failures": func(e *endpoint) {
				e.Handler = s.orders(cfg{
					ReplayHeader: "Idempotent-Replay",
					Fate: func(status int) idemhttp.Fate {
						return map[bool]idemhttp.Fate{true: idemhttp.Commit, false: idemhttp.RollBackAndStore}[status < 400]
					},
					WriteProblem: func(w http.ResponseWriter, _ *http.Request, _ idemhttp.Problem) { w.WriteHeader(http.StatusBadRequest) },
				})
			},
			"a key in JSON": func(e *endpoint) {
				e.Handler = s.orders(cfg{Fingerprint: idemhttp.CanonicalJSON, Key: func(r *http.Request) (key string, err error) {
					err = json.NewDecoder(r.Body).Decode(&key)
					return key, err
				}})
				e.Request, e.Changed, e.OtherTenant = post("acme", `"KEY"`), nil, post("globex", `"KEY"`)
			},
			"a key at the end of a form": func(e *endpoint) {
				e.Handler = s.orders(cfg{Key: func(r *http.Request) (string, error) { return r.FormValue("token"), nil }})
				e.Request, e.Changed, e.OtherTenant = post("acme", "token=KEY"), nil, post("globex", "token=KEY")
			},
			"answers that differ, and a number that falls by several": func(e *endpoint) {
				e.Handler, e.Effects = numbered(e.Handler), s.onPool("SELECT -3 * count(*) FROM orders")
				e.SameBody = func(first, retry []byte) bool {
					first, _, _ = bytes.Cut(first, []byte("#"))
					return bytes.HasPrefix(retry, first)
				}
			},
		} {
			e := s.endpoint(s.orders(cfg{}))
			adapt(&e)
			if err := idemtest.Check(t.Context(), e); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

func TestFaultyEndpointsFail(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 6)
		type (
			cfg      = idemhttp.Config
			endpoint = idemtest.Endpoint
		)
		sound := s.orders(cfg{})
		before := func(do func(*http.Request)) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				do(r)
				sound.ServeHTTP(w, r)
			})
		}
		failing := func(target error) http.Handler {
			return s.byRun(func(err error) int { return map[bool]int{true: 500, false: 409}[errors.Is(err, target)] })
		}
		var n atomic.Int64
		for _, c := range []struct {
			name, trial, says string
			adapt             func(*endpoint)
		}{
			{"a write through the pool", "a failed commit", "through the pool", func(e *endpoint) {
				e.Handler = s.wrap(cfg{}, creating(s.onPool(insertOrder)))
			}},
			{"one write of two without the context", "a failed commit", "through the pool", func(e *endpoint) {
				e.Handler = s.wrap(cfg{}, creating(func(ctx context.Context) (int, error) {
					_, _ = s.onDB(insertOrder)(context.Background())
					return s.onDB(insertOrder)(ctx)
				}))
			}},
			{"an unwrapped route", "a retry", "again: Effects moved by 1. The request never reached pgidem", func(e *endpoint) {
				e.Handler = creating(s.onDB(insertOrder))
			}},
			{"a method that is not covered", "a retry", "Config.Methods", func(e *endpoint) { e.Handler = s.orders(cfg{Methods: []string{"PUT"}}) }},
			{"a context that is dropped", "a retry", "pass the request's context on", func(e *endpoint) {
				e.Handler = before(func(r *http.Request) { *r = *r.WithContext(context.Background()) })
			}},
			{"a scope that mixes tenants", "a second tenant", "Config.Scope", func(e *endpoint) { e.Handler = s.orders(cfg{Scope: idemhttp.SingleTenant}) }},
			{"the same, with other bodies", "a second tenant", "it got 409", func(e *endpoint) {
				e.Handler, e.OtherTenant = s.orders(cfg{Scope: idemhttp.SingleTenant}), post("globex", "milk")
			}},
			{"a second tenant that cannot log in", "a second tenant", "credentials", func(e *endpoint) { e.OtherTenant = post(strings.Repeat("t", 300), "") }},
			{"another header", "a retry", "found no key", func(e *endpoint) { e.Handler = s.orders(cfg{KeyHeader: "X-Key"}) }},
			{"a scope that varies", "a retry", "must give the same", func(e *endpoint) {
				e.Handler = s.orders(cfg{Scope: func(*http.Request) (string, error) { return fmt.Sprint(n.Add(1)), nil }})
			}},
			{"a fingerprint that varies", "a retry", "never learns", func(e *endpoint) {
				e.Handler = s.orders(cfg{Fingerprint: func(*http.Request) ([]byte, error) { return fmt.Append(nil, n.Add(1)), nil }})
			}},
			{"lock-only mode", "a retry", "a smaller body", func(e *endpoint) { e.Handler = s.orders(cfg{LockOnlyBytes: 1}) }},
			{"no TTL to speak of", "a retry", "not remembered", func(e *endpoint) { e.Handler = s.orders(cfg{Options: []pgidem.Option{pgidem.WithTTL(1)}}) }},
			{"an answer that varies", "a retry", "SameBody", func(e *endpoint) { e.Handler = numbered(sound) }},
			{"a write outside the middleware", "a retry", "Move it inside", func(e *endpoint) {
				e.Handler = before(func(r *http.Request) { _, _ = s.onDB(insertOrder)(r.Context()) })
			}},
			{"a write by duplicates alone", "concurrent duplicates", "before the key is claimed", func(e *endpoint) {
				e.Handler = s.byRun(func(err error) int {
					if errors.Is(err, pgidem.ErrInFlight) {
						_, _ = s.onPool(insertOrder)(t.Context())
					}
					return 409
				})
			}},
			{"a 500 for a duplicate", "concurrent duplicates", "ErrInFlight", func(e *endpoint) { e.Handler = failing(pgidem.ErrInFlight) }},
			{"a 500 for a changed body", "a changed body", "ErrMismatch", func(e *endpoint) { e.Handler = failing(pgidem.ErrMismatch) }},
			{"a fingerprint that misses the body", "a changed body", "not carried out", func(e *endpoint) {
				e.Handler = s.orders(cfg{Fingerprint: idemhttp.NoFingerprint})
			}},
			{"the body in the key", "a changed body", "belongs in the fingerprint", func(e *endpoint) {
				e.Changed, e.Handler = nil, s.orders(cfg{Key: func(r *http.Request) (string, error) {
					body, err := io.ReadAll(r.Body)
					return r.Header.Get("Idempotency-Key") + string(body), err
				}})
			}},
			{"an error that is ignored", "a failed commit", "will not retry", func(e *endpoint) {
				e.Handler = s.byRun(func(err error) int {
					return map[bool]int{true: 409, false: 200}[errors.Is(err, pgidem.ErrInFlight) || errors.Is(err, pgidem.ErrMismatch)]
				})
			}},
			{"a failure that is remembered outside", "a failed commit", "such as a cache", func(e *endpoint) {
				var failed sync.Map
				e.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if _, seen := failed.Load(r.Header.Get("Idempotency-Key")); seen {
						w.WriteHeader(http.StatusConflict)
						return
					}
					s.byRun(func(err error) int {
						if !errors.Is(err, pgidem.ErrInFlight) && !errors.Is(err, pgidem.ErrMismatch) {
							failed.Store(r.Header.Get("Idempotency-Key"), true)
						}
						return 409
					}).ServeHTTP(w, r)
				})
			}},
			{"an answer before the commit", "a lost reply", "only after the commit", func(e *endpoint) {
				e.Handler = s.byHand(func(ctx context.Context, tx ownTx, req *idemhttp.Request, res result, err error) {
					req.Write(res, err)
					_ = tx.commit(ctx)
				})
			}},
			{"effects that cannot be seen", "a retry", "nothing can be proved", func(e *endpoint) { e.Effects = s.onPool("SELECT 7") }},
			{"effects that cannot be counted", "a retry", "Effects failed: ERROR: division by zero", func(e *endpoint) { e.Effects = s.onPool("SELECT 1/0") }},
			{"a wrong path", "a retry", "got 404", func(e *endpoint) { e.Handler = http.NotFoundHandler() }},
			{"a panic", "a retry", "a panic (boom)", func(e *endpoint) { e.Handler = before(func(*http.Request) { panic("boom") }) }},
			{"t.Fatal", "a retry", "as t.Fatal does", func(e *endpoint) { e.Handler = before(func(*http.Request) { runtime.Goexit() }) }},
			{"no request", "a changed body", "it is nil", func(e *endpoint) { e.Changed = func(string) *http.Request { return nil } }},
		} {
			e := s.endpoint(sound)
			c.adapt(&e)
			oneFault(t, c.name, idemtest.Check(t.Context(), e), c.trial, c.says)
		}
	})
}

func TestCheckNeverHangs(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		for _, heedsContext := range []bool{true, false} {
			s := connect(t, 1)
			ctx, giveUp := context.WithCancel(t.Context())
			err := idemtest.Check(ctx, s.endpoint(s.wrap(idemhttp.Config{}, creating(func(ctx context.Context) (int, error) {
				if giveUp(); !heedsContext {
					ctx = t.Context()
				}
				return s.onPool(insertOrder)(ctx) // which has no second connection
			}))))
			giveUp()
			testdb.Says(t, err, "the handler did not return")
		}
	})
}

func TestCheckGivesUpByItself(t *testing.T) {
	testdb.Slow(t)
	t.Parallel()
	s := onPgx(t, testdb.URL(t), 1)
	err := idemtest.Check(t.Context(), s.endpoint(s.wrap(idemhttp.Config{}, creating(s.onPool(insertOrder)))))
	testdb.Says(t, err, "uses the pool in place of NewDB")
}

func TestIncompleteEndpoints(t *testing.T) {
	t.Parallel()
	testdb.Says(t, idemtest.Check(t.Context(), idemtest.Endpoint{}), "needs a Handler")
	e := idemtest.Endpoint{Handler: http.NotFoundHandler(), Request: post("", ""), Effects: func(context.Context) (int, error) { return 0, nil }}
	testdb.Says(t, idemtest.Check(t.Context(), e), "either OtherTenant")
}

package idemhttp

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Config holds the settings of [Middleware] and [NewHelper]. Only Scope is required.
type Config struct {
	// What makes two requests the same.

	// Scope says whose request it is: a tenant, an account, a credential's id. All who
	// share a scope can replay each other's responses, so derive it from authentication.
	// It is called for a request with a key. If it fails or returns "", nothing runs and the
	// answer is a 500. Use [SingleTenant] if there is only one caller. There is no default.
	Scope func(*http.Request) (string, error)

	// Operation says what a key is for. The same key in another operation is another
	// key. The default is the method and the escaped path of r.URL. If that path has been
	// rewritten, as by http.StripPrefix, a retry must also have been sent to the same one.
	Operation func(*http.Request) string

	// Fingerprint returns bytes that tell one request from another, as [CanonicalJSON],
	// [CanonicalForm] and [NoFingerprint] do. It may read r.Body, which the handler still
	// gets whole. If it fails, the answer is a 400. The default is [DefaultFingerprint].
	Fingerprint func(*http.Request) ([]byte, error)

	// Which requests are covered, and where their key is.

	// Methods are the methods covered. Others pass through untouched. The default is
	// POST, PUT, PATCH and DELETE.
	Methods []string

	// KeyHeader carries the key, bare or as a quoted string. The default is
	// "Idempotency-Key".
	KeyHeader string

	// Key reads the key in place of KeyHeader, from the query or the body for instance.
	// It may read r.Body, up to MaxRequestBytes, and the handler still gets it whole.
	// What it returns is the key as it is, and "" means that there is none. If it fails,
	// the answer is a 400 that shows the client the error's text. By default the key is
	// in KeyHeader.
	Key func(*http.Request) (string, error)

	// RequireKey answers 400 to a request with no key. By default such a request passes
	// through, and has no transaction unless its handler calls [Tx] or [SetFate].
	RequireKey bool

	// KeylessTx gives a request with no key its transaction from the start, and calls Scope for
	// it. Nothing is remembered. pgidem.WithIsolation in Options implies it, unless SkipKeyless is set.
	KeylessTx bool

	// SkipKeyless never gives a request with no key a transaction: [Tx] is nil, and the handler
	// gets the server's own writer and request. A [Helper] ignores it.
	SkipKeyless bool

	// MaxKeyBytes limits a key in bytes. By default the only limit is 255 characters.
	MaxKeyBytes int

	// What becomes of the handler's response.

	// Fate says what becomes of a response with the given status. For a gRPC, gRPC-Web or
	// Connect call, that is the HTTP equivalent of its code. [SetFate] overrules it for one request.
	// The default is [Commit] below 400 and [RollBack] from 500. A 4xx keeps what was written
	// through a DB, as [CommitAndForget] does. It rolls back if it is a 408, 409, 425 or 499,
	// which ask for a retry, if the handler has called [Tx], and with a [Helper].
	Fate func(status int) Fate

	// ImplicitOK takes a handler that writes nothing to mean 200, as net/http does. Do not
	// set it if the router renders errors, or runs the handler, after the middleware has returned:
	// a success would be stored. By default such a request is rolled back and answered with a 500.
	ImplicitOK bool

	// TTL says how long to keep the response to a request with a key. It may read r.Body,
	// and is not asked in lock-only mode. A negative TTL gets a 500. Zero, like the
	// default, means the TTL of Options, which is 24 hours unless they change it.
	TTL func(*http.Request) time.Duration

	// ReplayHeader is set to "true" on a replay. The default is "Idempotent-Replayed".
	ReplayHeader string

	// The sizes of bodies.

	// MaxRequestBytes limits the request body. Past it the answer is a 413. The default
	// is 256 MiB, and no limit for a request that passes through. If that has a body of unknown
	// length, its handler gets an *http.MaxBytesError at the limit.
	MaxRequestBytes int64

	// MaxMemoryBytes is the largest request body that is kept in memory. A larger one goes to
	// a temporary file. The default is 1 MiB.
	MaxMemoryBytes int64

	// TotalMemoryBytes limits the memory of request and response bodies, together for every middleware
	// and Helper in the process that has the same value. Past it a body goes to a temporary file. Bodies
	// of up to 16 KiB are not counted. The default is 64 MiB, or twice MaxMemoryBytes if that is more.
	TotalMemoryBytes int64

	// TotalDiskBytes limits those files in the same way. Past it the answer is a 503. Requests and replays may
	// take three quarters of each total, so that work which is done finds room for its response.
	// The default is 1 GiB, or twice MaxRequestBytes if that is more.
	TotalDiskBytes int64

	// TempDir holds the files. The default is [os.TempDir].
	TempDir string

	// MaxResponseBytes limits the response body. Past it the work is rolled back and
	// the answer is a 500. It may be up to 255 MiB. The default is 8 MiB.
	MaxResponseBytes int64

	// LockOnlyBytes puts requests with a larger body in lock-only mode, which keeps no
	// fingerprint and no response. A success, a panic or a 5xx holds the key for LockOnlyTTL,
	// during which a retry is told that it is in flight. A 4xx frees it. By default no
	// request is lock-only.
	LockOnlyBytes int64

	// LockOnlyTTL is how long lock-only mode holds a key. The default is 60 seconds.
	LockOnlyTTL time.Duration

	// The database.

	// AcquireTimeout limits the middleware's wait to be admitted to the pool and to get a
	// connection. Past it the answer is a 503. The default is 10 seconds.
	AcquireTimeout time.Duration

	// WholePool lets requests take every connection of the pool. Set it only if no handler
	// queries the pool beside its transaction. By default, all middlewares and interceptors
	// on a pool together leave one connection free, unless it has only one, and answer the
	// retries of finished keys on it when there is a queue.
	WholePool bool

	// Options apply to every request: the TTL, waiting, the isolation level and so on.
	// pgidem.WithCodec is refused. The defaults are those of [pgidem.Run], but that the handler
	// of a request with a key goes on for 30 seconds after its client has hung up.
	Options []pgidem.Option

	// Errors.

	// RetryAfter is sent, rounded up to seconds, with the in-flight 409 and with a 503.
	// The default is 1 second.
	RetryAfter time.Duration

	// WriteProblem writes the errors that this package answers with. The default is
	// [WriteProblem].
	WriteProblem func(http.ResponseWriter, *http.Request, Problem)

	// Logger gets the errors that are hidden from clients. It never gets a body or a
	// key. The default is [slog.Default].
	Logger *slog.Logger
}

// SingleTenant is a Config.Scope that puts every request in the empty scope. A Scope of your
// own may return its result for some requests.
func SingleTenant(r *http.Request) (string, error) {
	serve.SingleTenant(r.Context())
	return "", nil
}

// resolve checks c, fills in its defaults, and returns what its options add up to.
func (c *Config) resolve() (settings protocol.Settings, err error) {
	if err := protocol.Apply(&settings, c.Options); err != nil {
		return settings, fmt.Errorf("idemhttp: Config.Options: %w", err)
	}
	if err := c.check(&settings); err != nil {
		return settings, fmt.Errorf("idemhttp: %w", err)
	}
	// Only a function of the user's can return RollBackAndStore.
	settings.MayRewind = c.Fate != nil && reflect.ValueOf(c.Fate).Pointer() != reflect.ValueOf(KeepRefusals).Pointer()
	// One Config serves the middleware and a Helper, where Do skips Run's options.
	settings.RunOnly = ""
	settings.HidesKey, settings.Seals = true, true
	settings.AcquireTimeout = cmp.Or(c.AcquireTimeout, 10*time.Second)

	c.KeylessTx = c.KeylessTx || settings.Isolation != "" && !c.SkipKeyless
	c.Methods = slices.Clone(c.Methods)
	if len(c.Methods) == 0 {
		c.Methods = []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}
	}
	c.KeyHeader = cmp.Or(c.KeyHeader, "Idempotency-Key")
	c.ReplayHeader = cmp.Or(c.ReplayHeader, "Idempotent-Replayed")
	c.MaxRequestBytes = cmp.Or(c.MaxRequestBytes, 256<<20)
	c.MaxMemoryBytes = cmp.Or(c.MaxMemoryBytes, 1<<20)
	c.TotalMemoryBytes = cmp.Or(c.TotalMemoryBytes, max(64<<20, twice(c.MaxMemoryBytes)))
	c.TotalDiskBytes = cmp.Or(c.TotalDiskBytes, max(1<<30, twice(c.MaxRequestBytes)))
	c.MaxResponseBytes = cmp.Or(c.MaxResponseBytes, 8<<20)
	c.LockOnlyTTL = cmp.Or(c.LockOnlyTTL, time.Minute)
	c.RetryAfter = cmp.Or(c.RetryAfter, time.Second)
	if c.Operation == nil {
		c.Operation = func(r *http.Request) string { return r.Method + " " + r.URL.EscapedPath() }
	}
	if c.Fingerprint == nil {
		c.Fingerprint = DefaultFingerprint
	}
	if c.WriteProblem == nil {
		c.WriteProblem = WriteProblem
	}
	return settings, nil
}

func twice(n int64) int64 { return 2 * min(n, math.MaxInt64/2) }

func (c *Config) check(settings *protocol.Settings) error {
	for _, field := range []struct {
		name  string
		value int64
	}{
		{"MaxKeyBytes", int64(c.MaxKeyBytes)},
		{"MaxRequestBytes", c.MaxRequestBytes},
		{"MaxMemoryBytes", c.MaxMemoryBytes},
		{"TotalMemoryBytes", c.TotalMemoryBytes},
		{"TotalDiskBytes", c.TotalDiskBytes},
		{"MaxResponseBytes", c.MaxResponseBytes},
		{"LockOnlyBytes", c.LockOnlyBytes},
		{"LockOnlyTTL", int64(c.LockOnlyTTL)},
		{"AcquireTimeout", int64(c.AcquireTimeout)},
		{"RetryAfter", int64(c.RetryAfter)},
	} {
		if field.value < 0 {
			return fmt.Errorf("negative Config.%s", field.name)
		}
	}
	for _, method := range c.Methods {
		if !isToken(method) || method != strings.ToUpper(method) {
			return fmt.Errorf("Config.Methods: %q is not an upper-case method name", method)
		}
	}
	switch {
	case c.Scope == nil:
		return errors.New("no Config.Scope; use SingleTenant if there is only one caller")
	case c.RequireKey && c.SkipKeyless:
		return errors.New("Config.RequireKey and Config.SkipKeyless contradict each other")
	case c.KeylessTx && c.SkipKeyless:
		return errors.New("Config.KeylessTx and Config.SkipKeyless contradict each other")
	case c.Key != nil && c.KeyHeader != "":
		return errors.New("Config.KeyHeader has no effect with Config.Key")
	case c.KeyHeader != "" && !isToken(c.KeyHeader):
		return fmt.Errorf("Config.KeyHeader: %q is not a header name", c.KeyHeader)
	case c.ReplayHeader != "" && !isToken(c.ReplayHeader):
		return fmt.Errorf("Config.ReplayHeader: %q is not a header name", c.ReplayHeader)
	case c.MaxResponseBytes > record.MaxResultBytes-1<<20:
		return errors.New("Config.MaxResponseBytes is over 255 MiB")
	case c.LockOnlyTTL != 0 && c.LockOnlyBytes == 0:
		return errors.New("Config.LockOnlyTTL has no effect without LockOnlyBytes")
	case settings.Codec != nil:
		return errors.New("Config.Options: WithCodec does not apply to responses")
	}
	return nil
}

func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	})
}

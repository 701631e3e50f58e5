package idemconnect

import (
	"context"
	"log/slog"
	"time"

	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/protobuf/proto"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/rpc"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Config holds the settings of [Interceptor]. Only Scope is required.
type Config struct {
	// Scope says whose call it is: a tenant, an account, a credential's id. All who share
	// a scope can replay each other's responses, so derive it from what authentication has
	// put in the context. It is called for a call with a key. If it fails or returns "",
	// nothing runs and the answer is INTERNAL. Use [SingleTenant] if there is only one caller.
	// There is no default.
	Scope func(context.Context) (string, error)

	// Methods are the methods covered, as "/package.Service/Method". Others pass through
	// untouched. The default is every unary method but health checks, channelz and those
	// with the idempotency_level NO_SIDE_EFFECTS.
	Methods []string

	// KeyField names the top-level string field that holds the key of a method's requests,
	// as the .proto file spells it, or returns "" if only metadata does. Any other field is
	// part of the fingerprint. If a request has no such field, and the name is not "request_id",
	// a call with no key in its metadata gets INTERNAL. After a change, a retry of an earlier call
	// may run again or be refused.
	//
	// The default is "request_id" for the methods in Methods. With neither setting, only metadata
	// holds the key, and a call that sets request_id or a field like it to anything else gets INTERNAL.
	KeyField func(method string) string

	// Fingerprint returns bytes that tell one request from another, as [ExactFingerprint]
	// does. It gets a copy of the request, with the key's field cleared. If it fails, nothing
	// runs and the answer is INTERNAL. A retry whose bytes differ from those of a stored key
	// is refused, also after a change of this setting. The default is ExactFingerprint.
	Fingerprint func(context.Context, proto.Message) ([]byte, error)

	// RequireKey answers INVALID_ARGUMENT to a call with no key. By default such a call
	// passes through, and has no transaction unless its handler calls [Tx] or [SetFate].
	RequireKey bool

	// KeylessTx gives a call with no key its transaction from the start, and calls Scope for it.
	// Nothing is remembered. pgidem.WithIsolation in Options implies it, unless SkipKeyless is set.
	KeylessTx bool

	// SkipKeyless never gives a call with no key a transaction, so that [Tx] is nil.
	SkipKeyless bool

	// Fate says what becomes of a call that ends with the given code. [SetFate] overrules it for
	// one call. The default is that of [KeepRefusals], but that a refusal rolls back if it is
	// CANCELLED or ABORTED, which ask for a retry, or if the handler has called [Tx].
	Fate func(code.Code) Fate

	// MaxResponseBytes limits the response message, in its binary form. Past it the work
	// is rolled back and the answer is INTERNAL. Keep it within what the server sends and
	// its clients accept, or they get an error for work that has committed. It may be up to
	// 255 MiB. Metadata is limited to what Go's clients accept, 10 or 16 MiB, or to this
	// if it is more. The default is 4 MiB, which is what gRPC clients accept.
	MaxResponseBytes int64

	// AcquireTimeout limits the wait to be admitted to the pool and to get a connection.
	// Past it the answer is UNAVAILABLE. The default is 10 seconds.
	AcquireTimeout time.Duration

	// WholePool lets calls take every connection of the pool. Set it only if no handler
	// queries the pool beside its transaction. By default, all middlewares and interceptors
	// on a pool together leave one connection free, unless it has only one, and answer the
	// retries of finished keys on it when there is a queue.
	WholePool bool

	// Options apply to every call: the TTL, waiting, the isolation level and so on.
	// pgidem.WithCodec is refused. The defaults are those of [pgidem.Run], but that the handler
	// of a call with a key goes on for 30 seconds after its client has hung up or its deadline has passed.
	Options []pgidem.Option

	// RetryAfter is the delay that is sent with UNAVAILABLE. The default is 1 second.
	RetryAfter time.Duration

	// Logger gets the errors that are hidden from clients. It never gets a message or a
	// key. The default is [slog.Default].
	Logger *slog.Logger
}

// SingleTenant is a Config.Scope that puts every call in the empty scope. A Scope of your
// own may return its result for some calls.
func SingleTenant(ctx context.Context) (string, error) {
	serve.SingleTenant(ctx)
	return "", nil
}

// ExactFingerprint is the default Config.Fingerprint, which compares requests by value. Unknown
// fields, and the content of an Any whose type is not linked in, count byte for byte, so a retry
// must send those as they were.
func ExactFingerprint(_ context.Context, request proto.Message) ([]byte, error) {
	return rpc.ExactFingerprint(request), nil
}

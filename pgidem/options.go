package pgidem

import (
	"crypto/cipher"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// An Option changes one call. A later option overrides an earlier one of its kind,
// and an invalid one fails the call before any SQL is sent.
type Option func(*protocol.Settings) error

func invalid(err error) Option { return func(*protocol.Settings) error { return err } }

// WithTTL sets how long a result is kept, counted from when fn completes. It must be
// positive. The default is 24 hours.
func WithTTL(ttl time.Duration) Option {
	if ttl <= 0 {
		return invalid(fmt.Errorf("pgidem: WithTTL(%v): the TTL must be positive", ttl))
	}
	return func(s *protocol.Settings) error { s.TTL = ttl; return nil }
}

// WithWait waits up to limit for an attempt in flight, then replays its result or, if
// it failed, runs fn. Past the limit the call returns [ErrInFlight]. Waiting polls, at
// most 200 ms apart, and [Run] holds no connection between polls.
//
// The default is not to wait. The exception is a key that is held with no advisory lock,
// by a batch or past the 32nd key of a transaction: a call waits for that on its
// connection, as [DoBatch] waits for any key, and only WithWait sets a limit.
func WithWait(limit time.Duration) Option {
	if limit < 0 {
		return invalid(fmt.Errorf("pgidem: WithWait(%v): the limit must not be negative", limit))
	}
	return func(s *protocol.Settings) error { s.Wait = limit; return nil }
}

// WithGracePeriod lets an attempt that has begun go on for up to that long after its
// context has ended, so that the retry of a client that gave up finds a result. fn's
// context has the values of the caller's, but not its deadline. Zero means none.
//
// By default a request with a key gets 30 seconds, behind a middleware or an interceptor
// or with a Helper's options, and over HTTP it keeps its deadline. Other calls get none.
func WithGracePeriod(grace time.Duration) Option {
	if grace < 0 {
		return invalid(fmt.Errorf("pgidem: WithGracePeriod(%v): the period must not be negative", grace))
	}
	return func(s *protocol.Settings) error { s.Grace, s.HasGrace = grace, true; return nil }
}

// WithIsolation sets the isolation level of the transaction that [Run] opens. [Do]
// refuses it. The default is the server's.
func WithIsolation(level pgx.TxIsoLevel) Option {
	if !slices.Contains([]pgx.TxIsoLevel{"", pgx.ReadUncommitted, pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable}, level) {
		return invalid(fmt.Errorf("pgidem: WithIsolation(%q): not an isolation level", level))
	}
	return func(s *protocol.Settings) error { s.Isolation, s.RunOnly = string(level), "WithIsolation"; return nil }
}

// WithIdleTimeout has Postgres end the transaction that [Run] opens if fn sends no
// statement for that long, so that a frozen or partitioned process gives up its key.
// A stricter idle_in_transaction_session_timeout on the server stays in force, and
// zero leaves the server's setting alone. Unless it is zero, it is also how long a [Call]
// may take. [Do] refuses it. The default is 60 seconds.
func WithIdleTimeout(timeout time.Duration) Option {
	if timeout < 0 || timeout > math.MaxInt32*time.Millisecond {
		return invalid(fmt.Errorf("pgidem: WithIdleTimeout(%v): the timeout must be between zero and 24 days", timeout))
	}
	return func(s *protocol.Settings) error { s.IdleTimeout, s.RunOnly = timeout, "WithIdleTimeout"; return nil }
}

// WithCodec stores results with encode and reads them with decode. T must be the
// result type of the call. An encoded result may be up to 256 MiB. The default stores
// a []byte as it is and other types as JSON.
func WithCodec[T any](encode func(T) ([]byte, error), decode func([]byte) (T, error)) Option {
	if encode == nil || decode == nil {
		return invalid(errors.New("pgidem: WithCodec needs both encode and decode"))
	}
	return func(s *protocol.Settings) error {
		s.Codec = record.Codec[T]{Encode: encode, Decode: decode}
		return nil
	}
}

// WithStrictResults makes a stored JSON result [ErrUnreadableResult] if it has any
// member that no field reads. The default is to refuse it only if a field is also
// left unset, as after a rename, so that a field can be added or removed in a
// rolling deploy.
func WithStrictResults() Option {
	return func(s *protocol.Settings) error { s.Strict = true; return nil }
}

// WithEncryption encrypts new results with aead, under a random nonce, and decrypts
// stored ones. A result opens only in the row that it was stored in. Results stored
// unencrypted still replay. The middlewares and interceptors seal their rows under the
// client's key in any case, and aead then also protects those whose key can be guessed.
func WithEncryption(aead cipher.AEAD) Option {
	if aead == nil {
		return invalid(errors.New("pgidem: WithEncryption: the cipher is nil"))
	}
	return func(s *protocol.Settings) error { s.Encrypt = aead; return nil }
}

// WithDecryption gives further ciphers to try on stored results: the one before a
// rotation, or the one after it. A result that none opens is [ErrUnreadableResult].
func WithDecryption(aeads ...cipher.AEAD) Option {
	aeads = slices.Clone(aeads)
	if slices.Contains(aeads, nil) {
		return invalid(errors.New("pgidem: WithDecryption: a cipher is nil"))
	}
	return func(s *protocol.Settings) error { s.Decrypt = aeads; return nil }
}

// WithItemErrors lets an item of [DoBatch] fail alone. If fn's error matches, its work is undone and it is
// called again on halves, in the order of the items. The item that is left gets the error, and its key stays
// free. One bad item in 1,000 takes about 20 more calls of fn. Match only errors that an item can cause, such as a
// violated constraint. Other calls ignore it. By default any error fails the whole batch.
func WithItemErrors(matches func(error) bool) Option {
	if matches == nil {
		return invalid(errors.New("pgidem: WithItemErrors: the function is nil"))
	}
	return func(s *protocol.Settings) error { s.IsItemError = matches; return nil }
}

// WithBatchSize sets how many rows [Purge] and [PurgeEvery] delete in one transaction.
// Other calls ignore it. The default is 1000.
func WithBatchSize(rows int) Option {
	if rows < 1 || rows > math.MaxInt32 {
		return invalid(fmt.Errorf("pgidem: WithBatchSize(%d): the size must be between 1 and %d", rows, math.MaxInt32))
	}
	return func(s *protocol.Settings) error { s.BatchSize = int32(rows); return nil }
}

package protocol

import (
	"context"
	"crypto/cipher"
	"fmt"
	"log/slog"
	"reflect"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/jsonresult"
)

// MaxResultBytes keeps a result, hex-encoded for the simple protocol, well inside
// the largest message that Postgres accepts.
const MaxResultBytes = 256 << 20

// The first byte of a stored result says what follows.
const (
	formatPlain     = 1 // the codec's bytes
	formatEncrypted = 2 // a nonce, and those bytes sealed
)

// A Codec turns results into bytes and back.
type Codec[T any] struct {
	Encode func(T) ([]byte, error)
	Decode func([]byte) (T, error)
}

// chooseCodec picks the transport's codec, the user's, or the default for T.
func (c *call[T]) chooseCodec() error {
	ok := true
	switch raw, isBytes := any(&rawCodec).(*Codec[T]); {
	case c.Replies != nil:
		c.results, ok = c.Replies.(Replies[T])
	case c.Codec != nil:
		c.results.Codec, ok = c.Codec.(Codec[T])
	case isBytes:
		c.results.Codec = *raw
	default:
		c.results.Encode = jsonresult.Encode[T] // and no Decode: see read
	}
	if !ok {
		return fmt.Errorf("pgidem: the codec is not for the result type %v", reflect.TypeFor[T]())
	}
	return nil
}

var rawCodec = Codec[[]byte]{Encode: same, Decode: same}

// same makes nil and empty one value, as storage does.
func same(b []byte) ([]byte, error) {
	if len(b) == 0 {
		return nil, nil
	}
	return b, nil
}

func (c *call[T]) judge(value T) (Fate, error) {
	if c.results.Judge == nil {
		return Commit, nil
	}
	return c.results.Judge(c.session.attempt(), value)
}

// encode returns the bytes to store and the value for the first call. That value
// has been through storage, so a type that does not survive fails before commit
// rather than at the first retry.
func (c *call[T]) encode(ctx context.Context, r *record, value T) (stored []byte, first T, err error) {
	if c.Keyless || c.LockOnly {
		return []byte{}, value, nil
	}
	data, err := c.results.Encode(value)
	if err != nil {
		return nil, first, fmt.Errorf("pgidem: encode the result: %w", err)
	}
	if len(data) > MaxResultBytes {
		return nil, first, fmt.Errorf("pgidem: the result is %d bytes, over the limit of %d", len(data), MaxResultBytes)
	}
	if c.Encrypt != nil {
		stored = encrypt(c.Encrypt, data, r.identity())
	} else {
		stored = append([]byte{formatPlain}, data...)
	}
	if c.Replies != nil {
		return stored, value, nil
	}
	if first, err = c.read(ctx, data); err == nil && c.results.Decode == nil {
		err = c.noteLoss(ctx, jsonresult.Lost(value, first))
	}
	if err != nil {
		return nil, first, fmt.Errorf("pgidem: the result does not survive storage: %w", err)
	}
	return stored, first, nil
}

func (c *call[T]) decode(ctx context.Context, r *record, stored []byte) (value T, err error) {
	// pgidem.claim replays no empty result.
	format, data := stored[0], stored[1:]
	switch format {
	case formatPlain:
	case formatEncrypted:
		if data, err = decrypt(append([]cipher.AEAD{c.Encrypt}, c.Decrypt...), data, r.identity()); err != nil {
			return value, err
		}
	default:
		return value, fmt.Errorf("its format, %d, is unknown to this version", format)
	}
	return c.read(ctx, data)
}

// read decodes a result. Only with the default JSON can it tell what is lost.
func (c *call[T]) read(ctx context.Context, data []byte) (T, error) {
	if c.results.Decode != nil {
		return c.results.Decode(data)
	}
	value, unread, err := jsonresult.Decode[T](data)
	if err == nil {
		err = c.noteLoss(ctx, unread)
	}
	return value, err
}

// warned has the result types that a warning has been logged for.
var warned sync.Map

// noteLoss makes an error or a warning of loss, unless that is empty.
func (c *call[T]) noteLoss(ctx context.Context, loss string) error {
	if loss == "" {
		return nil
	}
	kind := reflect.TypeFor[T]()
	if c.Strict {
		return fmt.Errorf("%v: %s", kind, loss)
	}
	if _, seen := warned.LoadOrStore(kind, true); !seen {
		slog.WarnContext(ctx, "pgidem: a result changes in storage; change its type or pass WithCodec, and pass WithStrictResults to make this an error",
			"type", kind.String(), "loss", loss)
	}
	return nil
}

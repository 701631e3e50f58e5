package record

import (
	"crypto/cipher"
	"fmt"
	"reflect"

	"github.com/pgidem/idempotency/pgidem/internal/jsonresult"
)

// MaxResultBytes keeps a result, hex-encoded for the simple protocol, well inside
// the largest message that Postgres accepts.
const MaxResultBytes = 256 << 20

// A Codec turns results into bytes and back.
type Codec[T any] struct {
	Encode func(T) ([]byte, error)
	Decode func([]byte) (T, error)
}

// Storage is the settings that say how results are stored.
type Storage struct {
	// Strict refuses a stored JSON result with any member that no field reads.
	Strict bool
	// Codec is a Codec[T] for the call's T, or nil.
	Codec any
	// Encrypt, if set, encrypts new results. It and Decrypt open stored ones.
	Encrypt cipher.AEAD
	Decrypt []cipher.AEAD
}

// A Coder writes and reads the results of one call.
type Coder[T any] struct {
	*Storage
	codec Codec[T]
	// lossy is true of a codec that may leave parts out on purpose.
	lossy bool
}

// NewCoder picks the lossy codec of a transport, or else the user's, or the default for T.
func NewCoder[T any](storage *Storage, lossy *Codec[T]) (c Coder[T], err error) {
	c.Storage = storage
	given, isGiven := storage.Codec.(Codec[T])
	switch raw, isBytes := any(&rawCodec).(*Codec[T]); {
	case lossy != nil:
		c.codec, c.lossy = *lossy, true
	case isGiven:
		c.codec = given
	case storage.Codec != nil:
		err = WrongCodec[T]()
	case isBytes:
		c.codec = *raw
	default:
		c.codec.Encode = jsonresult.Encode[T] // and no Decode: see Coder.Decode
	}
	return c, err
}

// WrongCodec is the error of a call whose codec is for another type.
func WrongCodec[T any]() error {
	return fmt.Errorf("pgidem: the codec is not for the result type %v", reflect.TypeFor[T]())
}

var rawCodec = Codec[[]byte]{Encode: same, Decode: same}

// same makes nil and empty one value, as storage does.
func same(b []byte) ([]byte, error) {
	if len(b) == 0 {
		return nil, nil
	}
	return b, nil
}

// Encode returns what the column result is to hold, and the value for the first call.
func (c *Coder[T]) Encode(r *Row, value T) (stored []byte, first T, err error) {
	data, first, err := c.Marshal(value)
	if err != nil {
		return nil, first, err
	}
	return c.wrap(r, data), first, nil
}

// Marshal returns the codec's bytes and the value for the first call. Unless the codec is
// lossy, that value has been through storage, so a type that does not survive fails before
// commit rather than at the first retry.
func (c *Coder[T]) Marshal(value T) (data []byte, first T, err error) {
	data, err = c.codec.Encode(value)
	if err != nil {
		return nil, first, fmt.Errorf("pgidem: encode the result: %w", err)
	}
	if len(data) > MaxResultBytes {
		return nil, first, fmt.Errorf("pgidem: the result is %d bytes, over the limit of %d", len(data), MaxResultBytes)
	}
	if c.lossy {
		return data, value, nil
	}
	first, err = c.Decode(data)
	if err == nil && c.codec.Decode == nil {
		err = jsonresult.Check(value, first)
	}
	if err != nil {
		return nil, first, fmt.Errorf("pgidem: the result does not survive storage: %w", err)
	}
	return data, first, nil
}

// Decode reads the codec's bytes. Only with the default JSON can it tell what is lost.
func (c *Coder[T]) Decode(data []byte) (T, error) {
	if c.codec.Decode != nil {
		return c.codec.Decode(data)
	}
	return jsonresult.Decode[T](data, c.Strict)
}

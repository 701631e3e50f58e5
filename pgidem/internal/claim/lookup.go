package claim

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"math"
	"reflect"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// Finished is the row of a key whose attempt has committed, and which has not expired. It
// is also the error of an Open that has stopped waiting, because the row has turned up.
type Finished struct {
	fingerprint, result []byte
	created, expires    int64
}

func (*Finished) Error() string { return "pgidem: the key is finished" }

// answerFor decides as pgidem.claim does.
func (f *Finished) answerFor(fingerprint []byte) answer {
	switch {
	case len(f.fingerprint) > 0 && !bytes.Equal(f.fingerprint, fingerprint):
		return answer{verdict: Mismatch}
	case len(f.result) == 0:
		return answer{verdict: NoResult}
	}
	return answer{Replayed, f.result, f.created, f.expires}
}

// A Peek runs statements in a transaction or a savepoint of their own, and rolls that back.
type Peek func(context.Context, []Statement) error

// Peeking returns statements as a Peek sends them outside any transaction. At a stricter default
// level they would take predicate locks.
func Peeking(statements []Statement) []Statement {
	return Around(db.BeginReading, statements, db.RollBack)
}

// Read calls found with the index of each key that is finished, the size of its result, and its
// row, which is nil if that size is over limit. It claims and locks nothing.
func Read(ctx context.Context, peek Peek, keys []record.Key, limit int, found func(i, size int, row *Finished)) error {
	scopes, ids := make([]string, len(keys)), make([]db.UUID, len(keys))
	for i, key := range keys {
		scopes[i], ids[i] = key.Scope, uuid(key.Row(nil).ID)
	}
	var (
		item, size          int
		fingerprint, result string
		created, expires    int64
	)
	read := Statement{SQL: db.ReadFinished, Args: []any{scopes, ids, limit}, Dest: []any{&item, &fingerprint, &size, &result, &created, &expires}, Row: func() error {
		if size > limit {
			found(item-1, size, nil)
			return nil
		}
		sum, sumErr := hex.DecodeString(fingerprint)
		stored, err := hex.DecodeString(result)
		if err = errors.Join(sumErr, err); err == nil {
			found(item-1, size, &Finished{sum, stored, created, expires})
		}
		return err
	}}
	if err := peek(ctx, []Statement{{SQL: db.PlanAfresh}, read}); err != nil {
		return fault.Explain("look up the key", err)
	}
	return nil
}

// readers has a Replies[T] for each T that a transport stores in a format of its own.
var readers sync.Map

// SetReader has Lookup read a T with decode, unless its options have a codec.
func SetReader[T any](decode func([]byte) (T, error)) {
	readers.Store(reflect.TypeFor[T](), Replies[T]{Codec: record.Codec[T]{Decode: decode}})
}

// Lookup is Read for one key, with its result decoded.
func Lookup[T any](ctx context.Context, peek Peek, key record.Key, opts Options) (result Result[T], found bool, err error) {
	c := &call[T]{}
	if err := c.prepare(WithProbe(ctx, nil), func(set *Settings) error {
		err := opts(set)
		if set.RunOnly = ""; set.Replies == nil && set.Codec == nil {
			set.Replies, _ = readers.Load(reflect.TypeFor[T]())
		}
		return err
	}, true); err != nil {
		return result, false, err
	}
	if err := key.Check(); err != nil {
		return result, false, err
	}
	var finished *Finished
	if err := Read(ctx, peek, []record.Key{key}, math.MaxInt, func(_, _ int, f *Finished) { finished = f }); err != nil || finished == nil {
		return result, false, err
	}
	row, answer := key.Row(nil), finished.answerFor(finished.fingerprint)
	row.Fingerprint = finished.fingerprint // which an encrypted result is bound to
	result, _, err = c.resultOf(&row, &answer)
	return result, true, err
}

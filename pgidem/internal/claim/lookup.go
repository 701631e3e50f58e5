package claim

import (
	"bytes"
	"context"
	"reflect"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/probe"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// Finished is the row of a key whose attempt has committed, and which has not expired. It
// is also the error of an Open that has stopped waiting, because the row has turned up.
type Finished struct{ answer }

func (*Finished) Error() string { return "pgidem: the key is finished" }

// answerFor decides as pgidem.claim does.
func (f *Finished) answerFor(fingerprint []byte) answer {
	switch {
	case len(f.column) > 0 && !bytes.Equal(f.column, fingerprint):
		return answer{verdict: mismatch}
	case f.size == 0:
		return answer{verdict: noResult}
	}
	f.verdict = replayed
	return f.answer
}

// PeekIn returns a Peek that opens session, and undoes it.
func PeekIn(session session.Session, set *protocol.Settings) db.Peek {
	return func(ctx context.Context, statements []db.Statement) error {
		if err := session.Open(ctx, set, statements); err != nil {
			return err
		}
		return session.Undo(ctx)
	}
}

// Read returns the row of key, or nil unless that is finished. It claims and locks nothing.
func Read(ctx context.Context, peek db.Peek, key record.Key, set *protocol.Settings) (*Finished, error) {
	finished, err := readRow(ctx, peek, key, set)
	if finished != nil && record.IsUnfinished(finished.result) {
		return nil, nil
	}
	return finished, err
}

// readRow is Read, but also finds a row that is between two steps.
func readRow(ctx context.Context, peek db.Peek, key record.Key, set *protocol.Settings) (finished *Finished, err error) {
	var f Finished
	read := db.Statement{
		SQL:  db.ReadFinished,
		Args: []any{key.Scope, uuid(key.Row(nil).ID), fetchLimit(set)},
		Dest: []any{&f.column, &f.size, &f.result, &f.created, &f.expires},
		Row: func() error {
			finished = &f
			return nil
		},
	}
	if err := peek(ctx, []db.Statement{{SQL: db.PrepareLookup}, read}); err != nil {
		return nil, fault.Explain("look up the key", err)
	}
	return finished, nil
}

// compareUnsealed answers from the row. If that has just expired, a retry will claim the key.
func (c *single[T]) compareUnsealed(ctx context.Context) error {
	row, err := readRow(ctx, PeekIn(c.session, &c.Settings), c.key, &c.Settings)
	c.answer = answer{verdict: inFlight}
	if row != nil {
		c.answer = row.answerFor(c.row.Fingerprint)
	}
	return err
}

// readers has a Replies[T] for each T that a transport stores in a format of its own.
var readers sync.Map

// SetReader has Lookup read a T with decode, unless its options have a codec.
func SetReader[T any](decode func([]byte) (T, error)) {
	readers.Store(reflect.TypeFor[T](), Replies[T]{Codec: record.Codec[T]{Decode: decode}})
}

// Lookup is Read for one key, with its result decoded.
func Lookup[T any](ctx context.Context, peek db.Peek, key record.Key, opts protocol.Option) (result Result[T], found bool, err error) {
	c := &call[T]{}
	if err := c.prepare(probe.With(ctx, nil), func(set *protocol.Settings) error {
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
	finished, err := Read(ctx, peek, key, &protocol.Settings{})
	if err != nil || finished == nil {
		return result, false, err
	}
	row, answer := key.Row(nil), finished.answerFor(finished.column)
	row.Fingerprint = nil // which matches any
	result, _, err = c.resultOf(&row, &answer)
	return result, true, err
}

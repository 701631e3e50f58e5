package protocol

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// MaxBatchItems bounds the memory of a batch, in Go and in Postgres.
const MaxBatchItems = 10_000

// An ItemResult is what became of one item of a batch.
type ItemResult[T any] struct {
	Result[T]
	Err     error
	outcome string
}

// An entry is a distinct pair of key and fingerprint in a batch.
type entry struct {
	record
	answer
	// first is the first item that has it.
	first int
	// leader is the entry of the first item with this key, if that is another.
	leader *entry
}

type batch[T any] struct {
	call[T]
	items []ItemResult[T]
	// entries has each valid item's entry.
	entries []*entry
	// asked has the leaders, in the order of the primary key, and then the others.
	asked   []*entry
	leaders int
}

// ExecuteBatch is Execute for n items and one run of work, which gets the indexes of the
// fresh ones. session is a savepoint.
func ExecuteBatch[T any, O ~func(*Settings) error](
	ctx context.Context, session Session, n int, item func(int) (Key, []byte), work func(*Attempt, []int) ([]T, error), opts []O,
) (results []ItemResult[T], err error) {
	b := &batch[T]{call: call[T]{session: session, outcome: Invalid}}
	defer func(start time.Time) {
		if b.items == nil && err != nil {
			b.Report(ctx, start, "", Invalid, err)
		}
		for i := 0; i < len(b.items) && b.Observer != nil; i++ {
			key, _ := item(i)
			if results == nil { // after an error or a panic
				b.Report(ctx, start, key.Operation, b.outcome, err)
			} else {
				b.Report(ctx, start, key.Operation, b.items[i].outcome, b.items[i].Err)
			}
		}
	}(time.Now())
	if err := Apply(&b.Settings, opts); err != nil {
		return nil, err
	}
	if err := b.prepare(work != nil); err != nil {
		return nil, err
	}
	if n > MaxBatchItems {
		return nil, fmt.Errorf("pgidem: the batch has %d items, over the limit of %d", n, MaxBatchItems)
	}

	b.arrange(n, item)
	if len(b.asked) > 0 {
		if err := b.claim(ctx); err != nil {
			return nil, err
		}
		if err := b.run(ctx, work); err != nil {
			return nil, err
		}
	}
	for i, e := range b.entries {
		if r := &b.items[i]; r.outcome == "" {
			r.Result, r.outcome, r.Err = b.resultOf(ctx, &e.record, &e.answer)
		}
	}
	return b.items, nil
}

// arrange checks the items and finds their entries.
func (b *batch[T]) arrange(n int, item func(int) (Key, []byte)) {
	b.items, b.entries = make([]ItemResult[T], n), make([]*entry, n)
	all := make([]entry, 0, n)
	for i := range n {
		if key, fingerprint := item(i); key.Check() != nil {
			b.items[i] = ItemResult[T]{Err: key.Check(), outcome: Invalid}
		} else {
			all = append(all, entry{record: newRecord(key, fingerprint), first: i})
		}
	}
	sorted := make([]*entry, len(all))
	for i := range all {
		sorted[i] = &all[i]
	}
	byKey := func(a, b *entry) int {
		return cmp.Or(strings.Compare(a.scope, b.scope), bytes.Compare(a.id.Bytes[:], b.id.Bytes[:]))
	}
	slices.SortFunc(sorted, func(a, b *entry) int { return cmp.Or(byKey(a, b), a.first-b.first) })

	var (
		leader *entry
		others []*entry
		seen   map[string]*entry
	)
	for _, e := range sorted {
		i := e.first
		switch {
		case leader == nil || byKey(leader, e) != 0:
			leader, seen, e.verdict = e, nil, claimed
			b.asked = append(b.asked, e)
		case bytes.Equal(e.fingerprint, leader.fingerprint):
			e = leader
		case seen[string(e.fingerprint)] != nil:
			e = seen[string(e.fingerprint)]
		default:
			if seen == nil {
				seen = map[string]*entry{}
			}
			seen[string(e.fingerprint)], e.leader = e, leader
			others = append(others, e)
		}
		b.entries[i] = e
	}
	b.leaders, b.asked = len(b.asked), append(b.asked, others...)
}

// column is an array that pgx encodes without reflection.
func column[V any](entries []*entry, value func(*entry) V) pgtype.FlatArray[V] {
	values := make([]V, len(entries))
	for i, e := range entries {
		values[i] = value(e)
	}
	return values
}

func (e *entry) scopeOf() string   { return e.scope }
func (e *entry) idOf() pgtype.UUID { return e.id }

// claim opens the session, and fills in the answers of the entries that had a row.
func (b *batch[T]) claim(ctx context.Context) error {
	var (
		deadline = b.deadline()
		item     int
		result   string
		row      answer
	)
	b.outcome = Error
	err := b.session.Open(ctx, &b.Settings, []Statement{{
		SQL: db.ClaimBatch,
		Args: []any{
			column(b.asked, (*entry).scopeOf), column(b.asked, (*entry).idOf),
			column(b.asked, func(e *entry) []byte { return []byte(e.operation) }),
			column(b.asked, func(e *entry) []byte { return []byte(e.key) }),
			column(b.asked, func(e *entry) []byte { return e.fingerprint }),
			b.leaders, claimedFor(b.TTL), until(deadline),
		},
		Dest: []any{&item, &row.verdict, &result, &row.created, &row.expires},
		Row: func() (err error) {
			row.result, err = hex.DecodeString(result)
			b.asked[item-1].answer = row
			return err
		},
	}})
	if waitedOut(err, deadline) {
		b.outcome = InFlight
		return ErrInFlight
	} else if err != nil {
		return Explain("claim the keys", err)
	}
	for _, e := range b.asked[b.leaders:] {
		if e.leader.verdict == claimed {
			e.verdict = Mismatch
		}
	}
	return nil
}

// run does the work for the claimed entries, if there are any, and ends the session.
func (b *batch[T]) run(ctx context.Context, work func(*Attempt, []int) ([]T, error)) (err error) {
	ctx, stop := b.outlive(ctx)
	defer stop()
	a, open := b.session.attempt(), true
	defer func() {
		if open {
			err = joinErrors(err, b.session.Undo(ctx))
		}
	}()
	var fresh []*entry
	for i, e := range b.entries {
		if e != nil && e.verdict == claimed && e.first == i {
			fresh = append(fresh, e)
		}
	}
	if len(fresh) == 0 {
		return nil
	}

	b.outcome = RolledBack
	values, err := lend(ctx, a, func(a *Attempt) ([]T, error) {
		return work(a, column(fresh, func(e *entry) int { return e.first }))
	})
	if err != nil {
		return err
	}
	if len(values) != len(fresh) {
		return fmt.Errorf("pgidem: fn returned %d values for %d fresh items", len(values), len(fresh))
	}
	size := 0
	for i, e := range fresh {
		if e.result, b.items[e.first].Value, err = b.encode(ctx, &e.record, values[i]); err != nil {
			return fmt.Errorf("%w (item %d)", err, e.first)
		}
		if size += len(e.result); size > MaxResultBytes {
			return errors.New("pgidem: the results of the batch are over the limit of 256 MiB together")
		}
	}
	b.outcome = Error
	if err := a.check(ctx); err != nil {
		return err
	}

	open = false
	var created int64
	// This is pgidem.complete for many rows, met in the order of the claim. Citus allows only
	// immutable calls in DO UPDATE, so the transaction's age, which tells its own claims,
	// travels in excluded.slack. A key that ends up empty fails a cast.
	stored := slices.DeleteFunc(b.asked, func(e *entry) bool { return e.verdict != claimed })
	if err := b.session.Keep(ctx, []Statement{{
		SQL: db.CompleteBatch,
		Args: []any{
			column(stored, (*entry).scopeOf), column(stored, (*entry).idOf),
			column(stored, func(e *entry) []byte { return e.result }), interval(b.TTL),
		},
		Dest: []any{&created},
	}}); err != nil {
		return err
	}
	for _, e := range fresh {
		b.items[e.first] = ItemResult[T]{Result: b.completed(b.items[e.first].Value, created), outcome: Executed}
		e.answer = answer{Replayed, e.result, created, created + b.TTL.Microseconds()} // for its repeats
	}
	return nil
}

// ForBatch makes the work of a batch out of a user's fn, which gets its transaction from tx.
func ForBatch[T, Tx any](fn func(context.Context, Tx, []int) ([]T, error), tx func(*Attempt) Tx) func(*Attempt, []int) ([]T, error) {
	if fn == nil {
		return nil
	}
	return func(a *Attempt, fresh []int) ([]T, error) { return fn(a, tx(a), fresh) }
}

// Export gives results their public type.
func Export[T, Public any](results []ItemResult[T], convert func(Result[T], error) Public) []Public {
	if results == nil {
		return nil
	}
	public := make([]Public, len(results))
	for i, r := range results {
		public[i] = convert(r.Result, r.Err)
	}
	return public
}

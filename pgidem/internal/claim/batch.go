package claim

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

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// maxBatchItems bounds the memory of a batch, in Go and in Postgres.
const maxBatchItems = 10_000

// An ItemResult is what became of one item of a batch.
type ItemResult[T any] struct {
	Result[T]
	Err     error
	outcome string
}

// An entry is a distinct pair of key and fingerprint in a batch.
type entry struct {
	record.Row
	answer
	// first is the first item that has it.
	first int
	// leader is the entry of the first item with this key, if that is another.
	leader *entry
	// failure is the error of fn on this entry alone.
	failure error
}

type batch[T any] struct {
	call[T]
	items []ItemResult[T]
	// entries has each valid item's entry.
	entries []*entry
	// asked has the leaders, in the order of the primary key, and then the others.
	asked   []*entry
	leaders int
	// split is true once fn has failed on the whole batch, with an error that may be one item's.
	split bool
}

// Many is One for n items and one run of fn, which gets the indexes of the fresh ones.
// session is a savepoint.
func Many[T, Tx any](ctx context.Context, session session.Session, txIn func(context.Context) Tx,
	n int, item func(int) (record.Key, []byte), fn func(context.Context, Tx, []int) ([]T, error), opts protocol.Option,
) (results []ItemResult[T], err error) {
	b := &batch[T]{call: call[T]{session: session, outcome: protocol.Invalid}}
	defer func(start time.Time) {
		if b.items == nil && err != nil {
			b.Report(ctx, start, "", protocol.Invalid, err)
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
	if err := b.prepare(ctx, opts, fn != nil); err != nil {
		return nil, err
	}
	if n > maxBatchItems {
		return nil, fmt.Errorf("pgidem: the batch has %d items, over the limit of %d", n, maxBatchItems)
	}

	work := func(ctx context.Context, fresh []int) ([]T, error) { return fn(ctx, txIn(ctx), fresh) }
	b.arrange(ctx, n, item)
	if err = b.claimAndRun(ctx, work); b.split {
		// The claims have been undone too, since a savepoint after them would cost a clean batch a round trip.
		b.arrange(ctx, n, item)
		err = b.claimAndRun(ctx, work)
	}
	if err != nil {
		return nil, err
	}
	for i, e := range b.entries {
		switch r := &b.items[i]; {
		case r.outcome != "":
		case e.failure != nil:
			r.outcome, r.Err = protocol.RolledBack, e.failure
		case e.leader != nil && e.leader.failure != nil: // so the key is free after all
			r.outcome, r.Err = protocol.InFlight, fault.ErrInFlight
		default:
			answer := e.answer
			answer.result = bytes.Clone(answer.result) // a seal is opened in place, and another item may have this entry
			r.Result, r.outcome, r.Err = b.resultOf(&e.Row, &answer)
		}
	}
	return b.items, nil
}

func (b *batch[T]) claimAndRun(ctx context.Context, work batchWork[T]) error {
	if len(b.asked) == 0 {
		return nil
	}
	if err := b.claim(ctx); err != nil {
		return err
	}
	return b.run(ctx, work)
}

// arrange checks the items and finds their entries.
func (b *batch[T]) arrange(ctx context.Context, n int, item func(int) (record.Key, []byte)) {
	b.items, b.entries, b.asked = make([]ItemResult[T], n), make([]*entry, n), nil
	sorted := make([]*entry, 0, n)
	for i := range n {
		key, fingerprint := item(i)
		if err := key.Check(); err != nil {
			b.items[i] = ItemResult[T]{Err: err, outcome: protocol.Invalid}
		} else {
			sorted = append(sorted, &entry{Row: b.rowOf(ctx, key, fingerprint), first: i})
		}
	}
	byKey := func(a, b *entry) int {
		return cmp.Or(strings.Compare(a.Scope, b.Scope), bytes.Compare(a.ID[:], b.ID[:]))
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
		case bytes.Equal(e.Fingerprint, leader.Fingerprint):
			e = leader
		case seen[string(e.Fingerprint)] != nil:
			e = seen[string(e.Fingerprint)]
		default:
			if seen == nil {
				seen = map[string]*entry{}
			}
			seen[string(e.Fingerprint)], e.leader = e, leader
			others = append(others, e)
		}
		b.entries[i] = e
	}
	b.leaders, b.asked = len(b.asked), append(b.asked, others...)
}

func column[V any](entries []*entry, value func(*entry) V) []V {
	values := make([]V, len(entries))
	for i, e := range entries {
		values[i] = value(e)
	}
	return values
}

func (e *entry) scope() string { return e.Scope }
func (e *entry) id() db.UUID   { return uuid(e.ID) }

// claim opens the session, and fills in the answers of the entries that had a row.
func (b *batch[T]) claim(ctx context.Context) error {
	var (
		deadline = b.deadline()
		item     int64
		result   string
		row      answer
	)
	b.outcome = protocol.Error
	err := b.session.Open(ctx, &b.Settings, []db.Statement{{
		SQL: db.ClaimBatch,
		Args: []any{
			column(b.asked, (*entry).scope), column(b.asked, (*entry).id),
			column(b.asked, func(e *entry) []byte { return []byte(e.Operation) }),
			column(b.asked, func(e *entry) []byte { return []byte(e.Key) }),
			column(b.asked, func(e *entry) []byte { return e.Fingerprint }),
			b.leaders, claimedFor(b.TTL), until(deadline),
		},
		Dest: []any{&item, &row.verdict, &result, &row.created, &row.expires},
		Row: func() (err error) {
			row.result, err = hex.DecodeString(result)
			row.column = b.asked[item-1].Fingerprint
			b.asked[item-1].answer = row
			return err
		},
	}})
	if waitedOut(err, deadline) {
		b.outcome = protocol.InFlight
		return fault.ErrInFlight
	} else if err != nil {
		return fault.Explain("claim the keys", err)
	}
	for _, e := range b.asked[b.leaders:] {
		if e.leader.verdict == claimed {
			e.verdict = mismatch
		}
	}
	return nil
}

// run does the work for the claimed entries, if there are any, and ends the session.
func (b *batch[T]) run(ctx context.Context, work batchWork[T]) error {
	var (
		fresh   []*entry
		values  []T
		created int64
	)
	for i, e := range b.entries {
		if e != nil && e.verdict == claimed && e.first == i {
			fresh = append(fresh, e)
		}
	}
	if len(fresh) == 0 {
		return b.session.Undo(ctx)
	}
	if err := b.runAndKeep(ctx, func(ctx context.Context) (err error) {
		if b.split {
			values, err = b.inHalves(ctx, fresh, work)
			return err
		}
		values, err = b.callOn(ctx, fresh, work)
		b.split = b.isItemError(ctx, err)
		return err
	}, func(context.Context) ([]db.Statement, error) {
		forget := forgetFailed(fresh)
		fresh = slices.DeleteFunc(fresh, func(e *entry) bool { return e.failure != nil })
		err := b.encodeAll(fresh, values)
		return append(forget, b.complete(&created)...), err
	}); err != nil {
		return err
	}
	b.outcome = protocol.Error // should a codec panic on an item that is replayed
	for _, e := range fresh {
		b.items[e.first] = ItemResult[T]{Result: b.completed(b.items[e.first].Value, created), outcome: protocol.Executed}
		e.verdict, e.column, e.created, e.expires = replayed, e.Fingerprint, created, created+b.TTL.Microseconds() // for its repeats
	}
	return nil
}

// A miscount is the error of an fn that has not returned a value for each item.
type miscount struct{ values, items int }

func (m miscount) Error() string {
	return fmt.Sprintf("pgidem: fn returned %d values for %d fresh items", m.values, m.items)
}

func (b *batch[T]) callOn(ctx context.Context, entries []*entry, work batchWork[T]) ([]T, error) {
	values, err := work(ctx, column(entries, func(e *entry) int { return e.first }))
	if err == nil && len(values) != len(entries) {
		err = miscount{len(values), len(entries)}
	}
	return values, err
}

func (b *batch[T]) encodeAll(fresh []*entry, values []T) (err error) {
	size := 0
	for i, e := range fresh {
		if e.result, b.items[e.first].Value, err = b.encode(&e.Row, values[i]); err != nil {
			return fmt.Errorf("%w (item %d)", err, e.first)
		}
		if size += len(e.result); size > record.MaxResultBytes {
			return errors.New("pgidem: the results of the batch are over the limit of 256 MiB together")
		}
	}
	return nil
}

// complete is pgidem.complete for many rows, met in the order of the claim. Citus allows only
// immutable calls in DO UPDATE, so the transaction's age, which tells its own claims,
// travels in excluded.slack. A key that ends up empty fails a cast.
func (b *batch[T]) complete(created *int64) []db.Statement {
	stored := slices.DeleteFunc(b.asked, func(e *entry) bool { return e.verdict != claimed || e.failure != nil })
	if len(stored) == 0 {
		return nil
	}
	results := column(stored, func(e *entry) []byte { return e.result })
	args := []any{column(stored, (*entry).scope), column(stored, (*entry).id), results, interval(b.TTL)}
	return []db.Statement{{SQL: db.CompleteBatch, Args: args, Dest: []any{created}}}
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

package main

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"

	"github.com/jackc/pgx/v5"
)

// A workload is what a request does, apart from being idempotent.
type workload struct {
	title string
	// then follows the INSERT. Each statement takes the order's id, and returns a number.
	then   []string
	result func(id int64) []byte
}

const (
	insertOrder = "INSERT INTO orders (item) VALUES ($1) RETURNING id"

	linesSchema = `CREATE TABLE order_lines (order_id bigint, line integer, cents bigint NOT NULL, PRIMARY KEY (order_id, line))`
)

var (
	requestBody = []byte(`{"item":"tea","quantity":2}`)

	small     = &workload{"one INSERT and 300 bytes", nil, resultFor}
	workloads = map[string]*workload{
		"small": small,
		"five": {"five statements and 300 bytes", []string{
			"INSERT INTO order_lines VALUES ($1, 1, 450) RETURNING cents",
			"INSERT INTO order_lines VALUES ($1, 2, 120) RETURNING cents",
			"SELECT sum(cents)::bigint FROM order_lines WHERE order_id = $1",
			"UPDATE orders SET item = 'tea, priced' WHERE id = $1 RETURNING id",
		}, resultFor},
		"4kb": {"one INSERT and 4 KB of JSON", nil, jsonOf(4 << 10)},
		"1mb": {"one INSERT and 1 MB of JSON", nil, jsonOf(1 << 20)},
	}
)

// jsonOf returns results that repeat their field names and not their values, so that they compress as a real response does.
func jsonOf(whole int) func(id int64) []byte {
	size := whole - len(`{"id":"00000000000000000000","lines":`)
	random, text := rand.New(rand.NewPCG(1, 1)), []byte("[")
	for len(text) < size-200 {
		text = fmt.Appendf(text, `{"id":"%016x","sku":"TEA-%05d","quantity":%d,"unit_cents":%d,"currency":"EUR","status":%q,"ships_at":"2026-%02d-%02dT%02d:%02d:00Z"},`,
			random.Uint64(), random.IntN(1e5), 1+random.IntN(9), random.IntN(1e4), []string{"reserved", "packed", "on order"}[random.IntN(3)],
			1+random.IntN(12), 1+random.IntN(28), random.IntN(24), random.IntN(60))
	}
	lines := fmt.Appendf(text[:len(text)-1], "%*s", size-len(text)+1, "]}")
	return func(id int64) []byte {
		return append(fmt.Appendf(make([]byte, 0, whole), `{"id":"%020d","lines":`, id), lines...)
	}
}

func resultFor(id int64) []byte { return fmt.Appendf(make([]byte, 0, 300), "%0300d", id) }

func (w *workload) onPgx(ctx context.Context, tx pgx.Tx) ([]byte, error) {
	var id int64
	err := tx.QueryRow(ctx, insertOrder, "tea").Scan(&id)
	for i := 0; i < len(w.then) && err == nil; i++ {
		err = tx.QueryRow(ctx, w.then[i], id).Scan(new(int64))
	}
	return w.result(id), err
}

func (w *workload) onSQL(ctx context.Context, tx *sql.Tx) ([]byte, error) {
	var id int64
	err := tx.QueryRowContext(ctx, insertOrder, "tea").Scan(&id)
	for i := 0; i < len(w.then) && err == nil; i++ {
		err = tx.QueryRowContext(ctx, w.then[i], id).Scan(new(int64))
	}
	return w.result(id), err
}

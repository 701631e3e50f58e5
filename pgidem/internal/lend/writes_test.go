package lend

import "testing"

func TestMayWrite(t *testing.T) {
	t.Parallel()
	for sql, want := range map[string]bool{
		"INSERT INTO t VALUES (1) RETURNING id":                       true,
		"-- name: Close :exec\n  update t SET open = false":           true,
		"/* app */ DELETE FROM t":                                     true,
		"WITH gone AS (DELETE FROM t RETURNING *) SELECT 1 FROM gone": true,
		"WITH old AS (SELECT 1) UPDATE t SET n = 1":                   true,
		"SELECT 1; TRUNCATE t":                                        true,
		"":                                                            false,
		"SELECT 1 FROM t WHERE path = 'orders/delete'":                false,
		"SELECT * FROM t FOR UPDATE":                                  false,
		"-- name: UpdateCheck :one\nSELECT\n  updated_at, max(delete_after)\nFROM t": false,
	} {
		if got := mayWrite(sql); got != want {
			t.Errorf("mayWrite(%q) = %t", sql, got)
		}
	}
}

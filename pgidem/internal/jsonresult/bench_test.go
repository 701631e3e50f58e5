package jsonresult

import (
	"encoding/json"
	"testing"
	"time"
)

// BenchmarkFirstCall is all that a first call does with its result.
func BenchmarkFirstCall(b *testing.B) {
	type totals struct{ ID, Cents, Items int64 }
	type line struct {
		SKU      string
		Quantity int
	}
	type order struct {
		ID       int64
		Customer string
		Created  time.Time
		Lines    []line
	}
	compare(b, "integer", int64(42))
	compare(b, "numbers", totals{42, 450, 3})
	compare(b, "flat", line{"tea", 2})
	compare(b, "order", order{42, "Ann Example", time.Now(), []line{{"tea", 2}, {"milk", 1}, {"sugar", 5}}})
	compare(b, "map", map[string]any{"id": 42, "customer": "Ann Example", "lines": []any{"tea", 2.5}})
}

// BenchmarkDeepMarshalers has a marshaler and a time at each of 300 levels.
func BenchmarkDeepMarshalers(b *testing.B) {
	var deep *level
	for range 300 {
		deep = &level{At: time.Now(), Next: deep}
	}
	compare(b, "deep", deep)
}

func compare[T any](b *testing.B, name string, value T) {
	run := func(step string, do func() bool) {
		b.Run(name+"/"+step, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if !do() {
					b.Fatal("the value did not survive")
				}
			}
		})
	}
	run("plain", func() bool {
		var decoded T
		value := value
		data, err := json.Marshal(&value)
		return err == nil && json.Unmarshal(data, &decoded) == nil
	})
	run("checked", func() bool {
		data, _ := Encode(value)
		decoded, err := Decode[T](data, false)
		return err == nil && Check(value, decoded) == nil
	})
	run("Check", func() bool { return Check(value, value) == nil })
}

package record

import (
	"encoding/json"
	"testing"
	"time"
)

// BenchmarkResult times what a first call does with its result, with the check for loss
// and, through an equivalent codec, without it.
func BenchmarkResult(b *testing.B) {
	type numbers struct {
		ID, Cents int64
		Paid      bool
	}
	type order struct {
		ID      int64
		Item    string
		Tags    []string
		Created time.Time
	}
	benchmarkResult(b, "bytes", make([]byte, 300), rawCodec)
	benchmarkResult(b, "numbers", numbers{1, 450, true}, plainJSON[numbers]())
	benchmarkResult(b, "order", order{1, "tea", []string{"green", "loose"}, time.Unix(1e9, 0)}, plainJSON[order]())
	benchmarkResult(b, "map", map[string]any{"id": 1, "item": "tea"}, plainJSON[map[string]any]())
}

func plainJSON[T any]() Codec[T] {
	return Codec[T]{
		Encode: func(value T) ([]byte, error) { return json.Marshal(&value) },
		Decode: func(data []byte) (value T, err error) {
			err = json.Unmarshal(data, &value)
			return value, err
		},
	}
}

func benchmarkResult[T any](b *testing.B, name string, value T, unchecked Codec[T]) {
	for _, variant := range []struct {
		name  string
		codec any
	}{{"unchecked", unchecked}, {"checked", nil}} {
		b.Run(name+"/"+variant.name, func(b *testing.B) {
			c, err := NewCoder[T](&Storage{Codec: variant.codec, Strict: true}, nil)
			if err != nil {
				b.Fatal(err)
			}
			b.ReportAllocs()
			for b.Loop() {
				if _, _, err := c.Encode(&Row{}, value); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

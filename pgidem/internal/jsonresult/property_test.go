package jsonresult

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"
)

// randomType makes structs whose fields often clash, through tags and embedding.
func randomType(r *rand.Rand, depth int) reflect.Type {
	switch n := r.IntN(8); {
	case depth == 0 || n < 2:
		return []reflect.Type{reflect.TypeFor[int](), reflect.TypeFor[string]()}[n%2]
	case n == 2:
		return reflect.SliceOf(randomType(r, depth-1))
	case n == 3:
		return reflect.MapOf(reflect.TypeFor[string](), randomType(r, depth-1))
	}
	var fields []reflect.StructField
	for _, i := range r.Perm(4)[:1+r.IntN(3)] {
		f := reflect.StructField{Name: []string{"A", "B", "Ab", "AB"}[i], Type: randomType(r, depth-1)}
		if len(fields) > 0 && r.IntN(4) == 0 {
			if f.Type = fields[0].Type; f.Type.Kind() == reflect.Pointer {
				f.Type = f.Type.Elem()
			}
		}
		f.Tag = reflect.StructTag(fmt.Sprintf("json:%q", []string{"", "", "", "", ",omitempty", "A", "b", "a'", "-,"}[r.IntN(9)]))
		if f.Anonymous = f.Type.Kind() == reflect.Struct && r.IntN(3) > 0; r.IntN(4) == 0 {
			f.Type = reflect.PointerTo(f.Type)
		}
		fields = append(fields, f)
	}
	return reflect.StructOf(fields)
}

// fill leaves nothing empty, so that any difference after storage is a loss.
func fill(r *rand.Rand, v reflect.Value) reflect.Value {
	fresh := func(t reflect.Type) reflect.Value { return fill(r, reflect.New(t).Elem()) }
	switch v.Kind() {
	case reflect.Int:
		v.SetInt(1 + r.Int64N(9))
	case reflect.String:
		v.SetString(`"}]\é`[:6-r.IntN(20)/19])
	case reflect.Pointer:
		v.Set(fresh(v.Type().Elem()).Addr())
	case reflect.Slice:
		v.Set(reflect.Append(v, fresh(v.Type().Elem()), fresh(v.Type().Elem())))
	case reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(fresh(v.Type().Key()), fresh(v.Type().Elem()))
	default:
		for _, field := range v.Fields() {
			fill(r, field)
		}
	}
	return v
}

func TestAgreesWithEncodingJSON(t *testing.T) {
	t.Parallel()
	r, outcomes := rand.New(rand.NewPCG(1, 2)), map[string]int{}
	for range 2000 {
		value := fill(r, reflect.New(randomType(r, 3)).Elem())
		decoded := reflect.New(value.Type())
		data, _ := json.Marshal(value.Interface())
		if err := json.Unmarshal(data, decoded.Interface()); err != nil {
			t.Fatal(err)
		}
		differs := !reflect.DeepEqual(value.Interface(), decoded.Elem().Interface())
		beside := text(place{}.check(value, decoded.Elem()))
		if alone := stored(t, value.Interface()); differs != (beside != "") || differs != (alone != "") {
			t.Fatalf("%v as %s: differs is %v; lost %q, and in an interface %q", value.Type(), data, differs, beside, alone)
		}
		outcomes[fmt.Sprint("lost ", differs)]++

		later := randomType(r, 3)
		hasEmpty := bytes.Contains(data, []byte("{}")) // which is no loss if unread
		if hasEmpty || json.Unmarshal(data, reflect.New(later).Interface()) != nil {
			continue
		}
		strict := json.NewDecoder(bytes.NewReader(data))
		strict.DisallowUnknownFields()
		err := strict.Decode(reflect.New(later).Interface())
		read := reflect.New(later).Elem()
		if refused := cmp.Or(decode(data, read), checkRead(data, read, true)); (err != nil) != (refused != nil) {
			t.Fatalf("%s into %v: the error is %v, and the strict decoder says %v", data, later, refused, err)
		}
		outcomes[fmt.Sprint("unread ", err != nil)]++
	}
	for _, outcome := range []string{"lost true", "lost false", "unread true", "unread false"} {
		if outcomes[outcome] < 50 {
			t.Errorf("too few of %q: %v", outcome, outcomes)
		}
	}
}

func TestNumbersKeepTheirDigits(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		float := (r.Float64() - 0.5) * math.Pow(10, float64(r.IntN(60)-30))
		values := []any{float, r.Int64() >> r.IntN(20), -r.Int64(), r.Uint64(), float32(float)}
		data, _ := Encode(values)
		decoded, err := Decode[[]any](data, true)
		again, _ := Encode(decoded)
		// Such a float64 is written as an integer, and may be read as one.
		integral := math.Abs(float) > 1<<53 && math.Abs(float) < 1e21
		if err != nil || !integral && decoded[0] != float || !bytes.Equal(data, again) {
			t.Fatalf("%s came back as %s, with the error %v", data, again, err)
		}
	}
}

// FuzzDecode checks that Decode accepts no more than json.Unmarshal, and as much where no field is required.
func FuzzDecode(f *testing.F) {
	type result struct {
		Next  *result
		List  []result
		Map   map[string][1]left
		Sum   derived
		Other json.RawMessage
	}
	type optional struct {
		ID int `json:",omitempty"`
	}
	f.Add([]byte(`{"next":{"List":[{},null]},"Map":{"\"":[{"ID":1}]},"Sum":{"A":1,"sum":1},"Other":[1e3,"]"] }`))
	f.Fuzz(func(t *testing.T, data []byte) {
		want := json.Unmarshal(data, new(result))
		if _, err := Decode[result](data, false); err == nil && want != nil {
			t.Errorf("error %v, want %v", err, want)
		}
		if _, err := Decode[any](data, true); (err == nil) != json.Valid(data) {
			t.Errorf("into an interface: error %v", err)
		}
		if _, err := Decode[[]optional](data, false); (err == nil) != (json.Unmarshal(data, new([]optional)) == nil) {
			t.Errorf("into a list: error %v", err)
		}
	})
}

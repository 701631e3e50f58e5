package jsonresult

import (
	"encoding/json"
	"math"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func decodes[T any](t *testing.T, data string, want T) {
	t.Helper()
	got, unread, err := Decode[T]([]byte(data))
	if diff := cmp.Diff(want, got); diff != "" || unread != "" || err != nil {
		t.Errorf("%s: unread %q, error %v (-want +got):\n%s", data, unread, err, diff)
	}
}

func TestNumbers(t *testing.T) {
	t.Parallel()
	type Inner struct{ V any }
	type outer struct {
		*Inner
		Number json.Number
		Raw    json.RawMessage
		ByID   map[int][1]Inner
		Ptr    *any
	}
	for text, want := range map[string]any{
		"0": 0.0, "-7": -7.0, "0.1": 0.1, "0.000001": 1e-6, "1e-7": 1e-7, "1e+21": 1e21, "100000000000000000000": 1e20,
		"9007199254740992":       float64(1 << 53),
		"9007199254740993":       int64(1<<53 + 1),
		"1152921504606846976":    int64(1 << 60),
		"1152921504606847000":    int64(1152921504606847000),
		"-9223372036854775808":   int64(math.MinInt64),
		"18446744073709551615":   uint64(math.MaxUint64),
		"18446744073709551617":   json.Number("18446744073709551617"),
		"0.12345678901234567890": json.Number("0.12345678901234567890"),
		"0.0000001":              1e-7,
		"1.50":                   1.5,
		"1.0":                    1.0,
		"15E+2":                  1500.0,
		"1e-999":                 json.Number("1e-999"),
		"1e999":                  json.Number("1e999"),
	} {
		decodes(t, text, want)
		decodes(t, `{"a":[{"b":`+text+`}]}`, map[string]any{"a": []any{map[string]any{"b": want}}})
		decodes(t, `{"V":`+text+`,"Number":`+text+`,"Raw":`+text+`,"ByID":{"1":[{"V":`+text+`}]},"Ptr":`+text+`}`,
			outer{&Inner{want}, json.Number(text), json.RawMessage(text), map[int][1]Inner{1: {{want}}}, &want})
	}
	decodes(t, `{}`, outer{})
}

func unreadIn[T any](t *testing.T, data, want string) {
	t.Helper()
	if _, got, err := Decode[T]([]byte(data)); got != want || err != nil {
		t.Errorf("%s: unread is %q and the error %v, want %q", data, got, err, want)
	}
}

func TestUnread(t *testing.T) {
	t.Parallel()
	type order struct {
		OrderID int
		Lines   map[string][]*left
		Pair    [2]int
		At      time.Time
		Extra   any
		Dropped int `json:"-"`
		Less    int `json:"<"`
	}
	unreadIn[order](t, `{"ID":7}`, `result: no field reads the stored member "ID"`)
	unreadIn[*order](t, `{"Dropped":7}`, `result: no field reads the stored member "Dropped"`)
	unreadIn[order](t, `{"Lines":{"secret":[null,{"ID":1},{"sku":"secret"}]}}`, `result.Lines[][]: no field reads the stored member "sku"`)
	unreadIn[order](t, `{"Pair":[1,2,3]}`, "result.Pair: more elements are stored than the array holds")
	unreadIn[order](t, `{"ann@example.com":1}`, "result: no field reads one of the stored members")
	unreadIn[order](t, ` { "orderid" : 1 , "Extra" : {"x":["]}\"\\"]} , "Pair" : [ ] , "Lines" : { } , "\u003c" : 1 } `, "")
	unreadIn[derived](t, `{"A":1,"B":2,"sum":3}`, "")
	unreadIn[wrapped](t, `{"anything":1}`, "")

	if got, _, _ := Decode[order]([]byte(`{"ID":7,"OrderID":8}`)); got.OrderID != 8 {
		t.Errorf("what follows an unread member was not decoded: %+v", got)
	}
}

func TestBadData(t *testing.T) {
	t.Parallel()
	for _, data := range []string{"", "{", `{"V":1} x`, `{"V":1}{}`, `{"V":1}]`, "[]"} {
		_, _, plain := Decode[left]([]byte(data))
		_, _, dynamic := Decode[struct{ V any }]([]byte(data))
		if plain == nil || dynamic == nil {
			t.Errorf("%q gave the errors %v and %v", data, plain, dynamic)
		}
	}
}

package jsonresult

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func decodes[T any](t *testing.T, data string, want T) {
	t.Helper()
	got, err := Decode[T]([]byte(data), true)
	if diff := cmp.Diff(want, got); diff != "" || err != nil {
		t.Errorf("%s: error %v (-want +got):\n%s", data, err, diff)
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

// replays checks the errors of decoding data, by default and strictly.
func replays[T any](t *testing.T, data, want, wantStrict string) {
	t.Helper()
	for strict, want := range map[bool]string{false: want, true: wantStrict} {
		_, err := Decode[T]([]byte(data), strict)
		if _, got, _ := strings.Cut(text(err), ": "); got != want {
			t.Errorf("%s, strict %v:\n got %q\nwant %q", data, strict, text(err), want)
		}
	}
}

func renamed[T any](t *testing.T, data, unset string) {
	t.Helper()
	want := fmt.Sprintf("nothing is stored for the field %s, and no field reads one of the stored members", unset)
	replays[T](t, data, want, want)
}

func removed[T any](t *testing.T, data string) {
	t.Helper()
	replays[T](t, data, "", "no field reads one of the stored members")
}

func TestChangedTypes(t *testing.T) {
	t.Parallel()
	type (
		Address struct{ City, Zip string }
		order   struct {
			ID      int
			Ship    *Address
			Lines   map[string][]*left `json:",omitempty"`
			At      time.Time          `json:",omitempty"`
			Pair    [2]int             `json:",omitzero"`
			UUID    [16]byte           `json:",omitempty"`
			Extra   any                `json:"<,omitempty"`
			Dropped int                `json:"-"`
		}
		embeds struct {
			*Address
			ID int
		}
	)
	renamed[order](t, `{"secret":7,"Ship":null}`, "ID")
	renamed[order](t, `{"ID":7,"City":"a","Zip":"b"}`, "Ship")
	renamed[order](t, `{"ID":7,"City":"a","Ship":{"Zip":"b"}}`, "City")
	renamed[*order](t, `{"Ship":{"ID":7,"City":"a","Zip":"b"}}`, "ID")
	renamed[order](t, `{"ID":7,"Ship":null,"Lines":{"secret":[null,{"ID":1},{"sku":1}]}}`, "ID")
	renamed[embeds](t, `{"ID":7,"Town":"a","Zip":"b"}`, "City")

	removed[order](t, `{"ID":7,"Ship":null,"Dropped":7}`)
	removed[order](t, `{"id":7,"ship":{"city":"a","zip":"b","Gone":1}}`)
	removed[embeds](t, `{"ID":7,"Gone":1}`)

	replays[order](t, `{"Ship":{}}`, "", "")
	replays[order](t, ` { "id" : 1 , "\u003c" : {"x":[1]} , "Pair" : [ ] , "Lines" : { } } `, "", "")
	replays[[]derived](t, `[{"A":1,"sum":3}]`, "", "")
	replays[wrapped](t, `{"anything":1}`, "", "")

	const overflow = "more elements are stored than an array holds"
	replays[order](t, `{"Pair":[1,2,3]}`, overflow, overflow)

	got, err := Decode[struct{ V any }]([]byte(`{"Gone":7,"V":9007199254740993}`), false)
	if err != nil || got.V != int64(1<<53+1) {
		t.Errorf("what follows an unread member is %+v, with the error %v", got, err)
	}
}

func TestBadData(t *testing.T) {
	t.Parallel()
	for _, data := range []string{"", "{", `{"V":1} x`, `{"V":1}{}`, `{"V":1}]`, "[]"} {
		_, plain := Decode[left]([]byte(data), false)
		_, dynamic := Decode[struct{ V any }]([]byte(data), false)
		if plain == nil || dynamic == nil {
			t.Errorf("%q gave the errors %v and %v", data, plain, dynamic)
		}
	}
}

// encoding/json calls the promoted unmarshaler on a nil pointer.
func TestUnmarshalerThatPanics(t *testing.T) {
	t.Parallel()
	type stamped struct{ *time.Time }
	_, err := Decode[stamped]([]byte(`"2001-01-01T00:00:00Z"`), false)
	if !strings.Contains(text(err), "an unmarshaler panicked") {
		t.Errorf("error = %v", err)
	}
}

package jsonresult

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

type (
	money struct{ cents int64 }
	left  struct{ ID int }
	right struct{ ID int }
	stamp struct {
		time.Time
		Name string
	}
	hiddenTime struct{ time.Time }
	node       struct {
		Left, Right *node
		Name        string
		parent      *node `json:"-"`
	}
	chain struct {
		*chain
		N int
	}
)

// writeOnly has a marshaler and no unmarshaler.
type writeOnly struct{ Cents int }

func (w writeOnly) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"amount":%d}`, w.Cents), nil
}

// summary writes none of its fields.
type summary struct {
	At     time.Time
	Next   *summary
	Tags   []string
	Counts map[int]int
	Extra  any
}

func (summary) MarshalJSON() ([]byte, error) { return []byte("{}"), nil }

// decimal keeps its value in unexported fields, and has both methods.
type decimal struct{ value *big.Rat }

func (d decimal) MarshalText() ([]byte, error) { return []byte(d.value.FloatString(2)), nil }

func (d *decimal) UnmarshalText(text []byte) error {
	d.value = new(big.Rat)
	return d.value.UnmarshalText(text)
}

// seconds writes an empty value just as its embedded time does, with a method of its own.
type seconds struct{ time.Time }

func (s seconds) MarshalJSON() ([]byte, error) { return json.Marshal(s.Format(time.RFC3339)) }

// A lazy leaves out its ring, by saying that it is zero.
type lazy struct{ Ring *node }

func (lazy) IsZero() bool { return true }

type redacted string

func (redacted) MarshalText() ([]byte, error) { return []byte("***"), nil }

// derived writes a member that it never needs to read.
type derived struct{ A, B int }

func (d derived) MarshalJSON() ([]byte, error) {
	return json.Marshal(map[string]int{"A": d.A, "B": d.B, "sum": d.A + d.B})
}

// doubled has an unmarshaler and no marshaler.
type doubled int

func (d *doubled) UnmarshalJSON(data []byte) error {
	err := json.Unmarshal(data, (*int)(d))
	*d *= 2
	return err
}

// wrapped reads itself with plain encoding/json, out of Decode's reach.
type wrapped struct{ V any }

func (w wrapped) MarshalJSON() ([]byte, error)     { return json.Marshal(w.V) }
func (w *wrapped) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &w.V) }

// fullStamp embeds a time, and has methods of its own.
type fullStamp stamp

func (s fullStamp) MarshalJSON() ([]byte, error) { return json.Marshal([]any{s.Time, s.Name}) }
func (s *fullStamp) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]any{&s.Time, &s.Name})
}

// set writes its members in any order.
type set struct{ members map[int]bool }

func (s set) MarshalJSON() ([]byte, error) { return json.Marshal(slices.Collect(maps.Keys(s.members))) }

func (s *set) UnmarshalJSON(data []byte) error {
	var list []int
	err := json.Unmarshal(data, &list)
	s.members = map[int]bool{}
	for _, member := range list {
		s.members[member] = true
	}
	return err
}

// fragile panics if it is marshalled as it comes back.
type fragile struct {
	N *int `json:"-"`
}

func (f fragile) MarshalJSON() ([]byte, error) { return fmt.Appendf(nil, `{"n":%d}`, *f.N), nil }

type small int

func (s small) IsZero() bool { return s < 10 }

type parity int

func (p parity) MarshalText() ([]byte, error) { return fmt.Append(nil, int(p%2)), nil }

// message has the shape of protoc-gen-go's output.
type message struct {
	state         struct{ info *int }
	Name          string `json:"name,omitempty"`
	unknownFields []byte
	sizeCache     int32
	hidden        int // as the opaque API declares its data
}

func (*message) ProtoMessage() {}

// stored returns the text of the error with which a first call refuses value, or "".
func stored[T any](t *testing.T, value T) string {
	t.Helper()
	data, err := Encode(value)
	if err != nil {
		t.Fatal(err)
	}
	decoded, err := Decode[T](data, true)
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSuffix(text(Check(value, decoded)), ", or pass WithCodec (not for a Step or a Call)")
}

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// loses also checks that the loss is found in each kind of container.
func loses[T any](t *testing.T, value T, at, reason string) {
	t.Helper()
	want := at + ": " + reason
	for path, got := range map[string]string{
		"result":      stored(t, value),
		"result.F":    stored(t, struct{ F *T }{&value}),
		"result[]":    stored(t, []T{value}),
		"result[][]":  stored(t, map[string][]T{"secret": {value}}),
		"result[].In": stored(t, [1]struct{ In T }{{value}}),
	} {
		if got != path+want {
			t.Errorf("%T:\n got %q\nwant %q", value, got, path+want)
		}
	}
}

func losesAnywhere[T any](t *testing.T, value T, at, reason string) {
	t.Helper()
	loses(t, value, at, reason)
	loses[any](t, value, at, reason)
	loses(t, map[string]any{"secret": []any{&value}}, "[][]"+at, reason)
}

func keeps[T any](t *testing.T, value T) {
	t.Helper()
	for _, got := range []string{
		stored(t, value), stored(t, &value), stored(t, []T{value}), stored(t, map[string]*T{"k": &value}),
		stored[any](t, &value), stored(t, map[string]any{"k": []T{value}}),
	} {
		if got != "" {
			t.Errorf("%T: false alarm: %s", value, got)
		}
	}
}

func TestLostFields(t *testing.T) {
	t.Parallel()
	losesAnywhere(t, money{450}, ".cents", unexported)
	losesAnywhere(t, struct{ money }{money{1}}, ".money.cents", unexported)
	losesAnywhere(t, struct{ m money }{money{1}}, ".m", unexported)
	losesAnywhere(t, struct{ p *int }{new(0)}, ".p", unexported)
	losesAnywhere(t, struct{ state int }{1}, ".state", unexported)
	losesAnywhere(t, &message{hidden: 1}, ".hidden", unexported)
	losesAnywhere(t, url.URL{User: url.User("secret")}, ".User.username", unexported)
	loses[any](t, errors.New("secret"), ".s", unexported)
	losesAnywhere(t, &struct {
		mu    sync.Mutex
		Total money
	}{Total: money{1}}, ".Total.cents", unexported)

	losesAnywhere(t, struct {
		left
		right
	}{right: right{1}}, ".right.ID", changed)
	losesAnywhere(t, struct {
		left
		ID int
	}{left{1}, 2}, ".left.ID", changed)
	losesAnywhere(t, struct {
		ID    int
		Other int `json:"ID"`
	}{1, 2}, ".ID", changed)
	losesAnywhere(t, chain{&chain{N: 1}, 2}, ".chain", changed)

	now := time.Now()
	losesAnywhere(t, stamp{now, "secret"}, ".Name", changed)
	loses[any](t, struct {
		*time.Time
		Name string
	}{&now, "secret"}, "", changed)
	type endpoint struct {
		netip.Addr
		Port int
	}
	losesAnywhere(t, endpoint{netip.IPv6Loopback(), 80}, ".Port", changed)
	type nested struct{ stamp }
	losesAnywhere(t, nested{stamp{now, "secret"}}, ".stamp.Name", changed)
}

func TestLostText(t *testing.T) {
	t.Parallel()
	const latin1 = "caf\xe9"
	losesAnywhere(t, latin1, "", invalidText)
	losesAnywhere(t, map[string]int{latin1: 1}, "[key]", invalidText)
	losesAnywhere(t, sql.NullString{String: latin1}, ".String", invalidText)
	loses(t, pgtype.Text{String: latin1, Valid: true}, ".String", invalidText)
}

func TestLostThroughMethods(t *testing.T) {
	t.Parallel()
	loses(t, writeOnly{450}, ".Cents", changed)
	loses(t, redacted("secret"), "", changed)
	loses(t, doubled(1), "", changed)
	loses[any](t, *big.NewInt(7), ".abs", unexported)
	loses(t, &struct {
		mu      sync.Mutex
		balance int64
	}{balance: 1}, ".balance", unexported)
	loses(t, summary{At: time.Now()}, ".At", changed)
	loses(t, summary{Next: &summary{Tags: []string{"a"}}}, ".Next", changed)
	loses(t, summary{Tags: []string{"a"}}, ".Tags", changed)
	loses(t, summary{Counts: map[int]int{1: 1}}, ".Counts", changed)
	loses(t, summary{Extra: 1}, ".Extra", changed)
	loses(t, struct {
		N small `json:",omitzero"`
	}{3}, ".N", changed)
	loses(t, map[parity]int{1: 1, 3: 3}, "", changed)
	loses(t, map[stamp]int{{time.Now(), "secret"}: 1}, "[key].Name", changed)
}

func TestLargeIntegersInInterfaces(t *testing.T) {
	t.Parallel()
	keeps[any](t, int64(1152921504606847000))
	keeps[any](t, []uint64{1152921504606847000})
}

func TestNoFalseAlarms(t *testing.T) {
	t.Parallel()
	now := time.Now().In(time.FixedZone("CET", 3600))
	keeps(t, time.Now())
	keeps(t, now)
	keeps(t, time.Date(1900, 1, 1, 0, 0, 0, 0, time.FixedZone("AMT", 1172)))
	keeps(t, seconds{now})
	keeps(t, hiddenTime{now})
	keeps(t, stamp{Time: now})
	keeps(t, fullStamp{now, "name"})
	keeps(t, map[time.Time]string{time.Now(): "a", now.Add(time.Hour): "b"})
	keeps(t, map[netip.Addr]int{netip.MustParseAddr("::1"): 1})
	keeps(t, map[int]string{1: "\ufffd <é>"})
	keeps(t, money{})
	keeps(t, struct{ error }{})
	keeps(t, struct {
		Secret string         `json:"-"`
		List   []int          `json:",omitempty"`
		Map    map[string]int `json:",omitempty"`
		Number json.Number
		Raw    json.RawMessage
		Ptr    *[]string
		Quoted int64 `json:"q,string"`
		list   []int
	}{"secret", []int{}, map[string]int{}, "", nil, new([]string), 5, []int{}})
	keeps(t, struct {
		left
		right
	}{})

	guarded := &struct {
		sync.RWMutex
		Mu    sync.Mutex
		mu    *sync.Mutex
		inner struct{ once sync.Once }
	}{mu: new(sync.Mutex)}
	guarded.RLock()
	guarded.Mu.Lock()
	guarded.inner.once.Do(func() {})
	keeps(t, guarded)
	keeps(t, &message{state: struct{ info *int }{new(1)}, Name: "n", unknownFields: []byte{8, 1}, sizeCache: 3})

	keeps(t, *new(big.Int).Lsh(big.NewInt(1), 200))
	keeps(t, big.NewRat(2, 6))
	keeps(t, big.NewFloat(0.1))
	keeps(t, netip.MustParsePrefix("10.0.0.0/8"))
	keeps(t, net.IP{127, 0, 0, 1})
	keeps(t, pgtype.Numeric{Int: big.NewInt(1500), Exp: -2, Valid: true})
	keeps(t, pgtype.Numeric{Int: big.NewInt(15), Exp: 3, Valid: true})
	keeps(t, pgtype.Timestamptz{Time: now, Valid: true})
	keeps(t, pgtype.Date{Time: now, Valid: true})
	keeps(t, pgtype.UUID{Bytes: [16]byte{1}, Valid: true})
	keeps(t, pgtype.Text{})
	keeps(t, json.RawMessage(`{ "b": 1.50, "a": "<\ufffd>" }`))
	keeps(t, &pgtype.Int8{Int64: 1})
	keeps(t, pgtype.Interval{Days: 1, Valid: true})
	keeps(t, pgtype.Range[pgtype.Int4]{Lower: pgtype.Int4{Int32: 1, Valid: true}, LowerType: pgtype.Inclusive, Valid: true})
	keeps(t, sql.NullTime{Time: time.Now(), Valid: true})
	keeps(t, sql.NullString{String: "a", Valid: true})
	keeps(t, sql.Null[int64]{V: 1 << 60, Valid: true})
	keeps(t, netip.MustParseAddr("fe80::1%eth0"))
	keeps(t, url.URL{Scheme: "https", Host: "example.com", Path: "/a b", RawQuery: "a=1&b=2"})
	keeps(t, [16]byte{0xff, 1})
	keeps(t, decimal{big.NewRat(9, 2)})
	keeps(t, struct {
		N *int `json:",omitempty"`
		S *string
		L *left
	}{new(0), new(""), &left{}})
	type Base struct {
		ID int `json:"base_id,omitempty"`
	}
	keeps(t, struct {
		*Base
		left
	}{&Base{}, left{1}})
	keeps(t, struct {
		*Base
		left
	}{&Base{2}, left{1}})
	keeps(t, derived{1, 2})
	keeps(t, fragile{new(1)})
	keeps(t, wrapped{struct{ B, A int }{1, 2}})
	keeps(t, set{map[int]bool{1: true, 2: true, 3: true, 4: true}})

	keeps(t, []any{1, uint8(2), float32(0.1), 1 << 53, 1<<53 + 1, 1 << 60, uint64(math.MaxUint64), 1e300, nil, (*int)(nil)})
	keeps(t, []any{now, left{1}, []byte{0xff}, []string{"a"}, json.Number("1.50"), writeOnly{1}, time.Second})
	keeps[any](t, struct {
		Level redacted
		Took  fmt.Stringer
		N     int
	}{"high", time.Second, 1})
}

func TestCycles(t *testing.T) {
	t.Parallel()
	tree := &node{Left: &node{}}
	tree.Left.parent = tree
	keeps(t, tree)

	ring := &node{}
	ring.Left, ring.Right = ring, ring
	losesAnywhere(t, struct {
		L lazy `json:",omitzero"`
	}{lazy{ring}}, ".L.Ring", changed)
	loop := &summary{}
	loop.Next, loop.Extra = loop, loop
	loses(t, loop, ".Next", changed)
	if _, err := Encode(ring); err == nil {
		t.Error("a cycle was encoded")
	}

	deep := &node{Name: "\xff"}
	for range 200 {
		deep = &node{Right: deep}
	}
	if got, want := stored(t, deep), "result"+strings.Repeat(".Right", 200)+".Name: "+invalidText; got != want {
		t.Errorf("a deep value: %q", got)
	}
}

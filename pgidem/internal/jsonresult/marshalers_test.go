package jsonresult

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// binary holds any bytes in a string, and writes them safely.
type binary string

func (b binary) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, []byte(b)), nil
}

func (b *binary) UnmarshalText(text []byte) error {
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	*b = binary(data)
	return err
}

// escaped spells U+FFFD as Go 1.26 spells a byte that it replaces.
type escaped struct{ Data []byte }

func (e escaped) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"Data":"%s","mark":"\ufffd"}`, base64.StdEncoding.EncodeToString(e.Data)), nil
}

func TestTextBehindMarshalers(t *testing.T) {
	t.Parallel()
	const latin1 = "caf\xe9"
	loses(t, pgtype.Text{String: "\ufffd" + latin1, Valid: true}, ".String", invalidText)

	keeps(t, pgtype.Text{String: "\ufffd \\ufffd", Valid: true})
	keeps(t, pgtype.Text{String: latin1})
	keeps(t, binary(latin1))
	keeps(t, escaped{[]byte(latin1)})
}

func TestIntegersThatLookLikeFloats(t *testing.T) {
	t.Parallel()
	const id = 1797817356123457000 // how the float64 1797817356123457024 is written
	decodes(t, `{"id":1797817356123457000}`, map[string]any{"id": int64(id)})
	decodes[any](t, "-1797817356123457000", int64(-id))
	decodes[any](t, "17978173561234570000", uint64(id*10))
	decodes[any](t, "179781735612345700000", json.Number("179781735612345700000"))
	keeps(t, []any{id, []uint64{id}, struct{ ID int64 }{id}, big.NewInt(id), float64(id)})
}

// Go 1.27 gives these tags a meaning, and Go 1.26 does not.
func TestNewerTags(t *testing.T) {
	t.Parallel()
	type result struct {
		Inner left           `json:",embed"`
		Rest  map[string]any `json:",embed"`
	}
	want := result{left{1}, map[string]any{"n": 2.0}}
	keeps(t, want)
	data, _ := Encode(want)
	decodes(t, string(data), want)
}

// level has a marshaler, and twoWay an unmarshaler too.
type (
	level struct {
		At    time.Time
		Next  *level
		Text  string
		Calls *int `json:"-"`
	}
	twoWay struct {
		At    time.Time
		Next  *twoWay
		calls *int
	}
)

func (l level) MarshalJSON() ([]byte, error) {
	if l.Calls != nil {
		*l.Calls++
	}
	type plain level
	return json.Marshal(plain(l))
}

func (w twoWay) MarshalJSON() ([]byte, error) {
	if w.calls != nil {
		*w.calls++
	}
	return json.Marshal([]any{w.At, w.Next})
}

func (w *twoWay) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]any{&w.At, &w.Next})
}

func TestDeepMarshalersRunAFewTimes(t *testing.T) {
	t.Parallel()
	const depth = 300
	var (
		calls int
		one   *level
		two   *twoWay
	)
	for range depth {
		one, two = &level{At: time.Now(), Next: one, Calls: &calls}, &twoWay{time.Now(), two, &calls}
	}
	for name, store := range map[string]func() string{
		"a marshaler":     func() string { return stored(t, one) },
		"both methods":    func() string { return stored(t, two) },
		"in an interface": func() string { return stored[any](t, one) },
	} {
		calls = 0
		if lost := store(); lost != "" || calls > 3*depth {
			t.Errorf("%s: %d calls for %d levels; lost %q", name, calls, depth, lost)
		}
	}
}

// Not parallel, because it reads the process's count of allocated bytes.
func TestDeepFindingsTakeLinearMemory(t *testing.T) {
	allocated := func(depth int) uint64 {
		deep := &node{Name: "\xff"}
		for range depth {
			deep = &node{Right: deep}
		}
		data := strings.Repeat(`{"Right":`, depth) + `{"Gone":1}` + strings.Repeat("}", depth)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Decode[node]([]byte(data), true)
		lost, unread := stored(t, deep), text(err)
		if lost == "" || unread == "" {
			t.Fatalf("lost is %d bytes long, and unread %d", len(lost), len(unread))
		}
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	if shallow, deep := allocated(1000), allocated(8000); deep > 20*shallow {
		t.Errorf("%d bytes for 1,000 levels, and %d for 8,000", shallow, deep)
	}
}

// clock moves on whenever it is read.
var clock atomic.Int64

// A grant adds members that differ from one call to the next. cached reads itself too, and
// drops a private field as it does.
type (
	grant struct {
		Expires time.Time
		Scopes  map[string]bool
		Ticks   bool
	}
	cached struct {
		Grant grant
		hits  int
	}
)

func (g grant) MarshalJSON() ([]byte, error) {
	scopes := slices.Collect(maps.Keys(g.Scopes))
	members := map[string]any{"Expires": g.Expires, "Scopes": g.Scopes, "Ticks": g.Ticks, "list": scopes, "scope": strings.Join(scopes, " ")}
	if g.Ticks {
		members["expires_in"] = g.Expires.Unix() - clock.Add(1)
	}
	return json.Marshal(members)
}

func (c cached) MarshalJSON() ([]byte, error)     { return json.Marshal(c.Grant) }
func (c *cached) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &c.Grant) }

// counted fills a field of its own as it writes.
type counted struct {
	Expires   time.Time
	ExpiresIn time.Duration `json:"expires_in"`
}

func (c counted) MarshalJSON() ([]byte, error) {
	type plain counted
	return json.Marshal(plain{c.Expires, time.Until(c.Expires)})
}

func TestMarshalersThatVary(t *testing.T) {
	t.Parallel()
	scopes := map[string]bool{"read": true, "write": true, "admin": true}
	for i := range 100 {
		g := grant{time.Now().Add(time.Hour), scopes, i%2 == 0}
		keeps(t, g)
		keeps(t, cached{g, 1})
		keeps(t, wrapped{g})
	}
	keeps(t, counted{Expires: time.Now().Add(time.Hour)})
	// By the time of a retry, the marshaler may no longer write the member.
	removed[grant](t, `{"Expires":"2001-01-01T00:00:00Z","Scopes":null,"Ticks":false,"list":null,"scope":"","expires_in":5}`)
}

// pooled points to what other goroutines use.
type pooled struct {
	Name string
	pool *map[int]int
}

func (p pooled) MarshalText() ([]byte, error)     { return []byte(p.Name), nil }
func (p *pooled) UnmarshalText(text []byte) error { p.Name = string(text); return nil }

// Reading the map would be a data race, and fatal even without the detector.
func TestSharedStateIsNotRead(t *testing.T) {
	t.Parallel()
	pool, done := map[int]int{}, make(chan struct{})
	defer close(done)
	go func() {
		for i := 0; ; i++ {
			select {
			case <-done:
				return
			default:
				pool[i%1000] = i
			}
		}
	}()
	for range 100 {
		keeps(t, pooled{"\ufffd", &pool})
	}
}

// An event declares methods in place of those of its embedded field.
type event struct {
	time.Time
	Name, Label string
}

func (e event) MarshalJSON() ([]byte, error) { return json.Marshal([]any{e.Time, e.Name}) }
func (e *event) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]any{&e.Time, &e.Name})
}

func TestEmbeddedMarshalerThatEclipsesNothing(t *testing.T) {
	t.Parallel()
	type note struct{ pgtype.Text }
	keeps(t, event{time.Now(), "launch", "derived from the name"})
	keeps(t, note{pgtype.Text{String: "cleared", Valid: false}})
}

// These have a marshaler and no unmarshaler.
type (
	invoice struct{ Lines []money }
	moneys  []money
	whole   struct{ Cents int }
	booking struct {
		ID   int
		Open bool `json:"-"`
	}
)

func (i invoice) MarshalJSON() ([]byte, error) {
	return json.Marshal(map[string]any{"Lines": i.Lines, "count": len(i.Lines)})
}

func (m moneys) MarshalJSON() ([]byte, error) { return json.Marshal(append([]money{}, m...)) }
func (w whole) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"Cents":%d}`, w.Cents/100), nil
}

func (b booking) MarshalJSON() ([]byte, error) {
	if b.Open {
		return json.Marshal(map[string]any{"ID": b.ID, "actions": []string{"view", "cancel"}, "due_in": 1})
	}
	return json.Marshal(map[string]any{"ID": b.ID, "actions": []string{"view"}, "overdue_by": 1})
}

func TestLostBelowAMarshaler(t *testing.T) {
	t.Parallel()
	loses(t, invoice{[]money{{500}}}, ".Lines[].cents", unexported)
	loses(t, moneys{{5}}, "[].cents", unexported)
	loses(t, whole{120000}, ".Cents", changed)
	type beside struct {
		seconds
		Secret string
	}
	losesAnywhere(t, beside{seconds{time.Now()}, "secret"}, ".Secret", changed)
}

func TestComputedMembersAreNoLoss(t *testing.T) {
	t.Parallel()
	data, _ := Encode(booking{ID: 7, Open: true})
	removed[booking](t, string(data))
}

// checked has the usual unmarshaler, which reads it as a type with no methods.
type checked struct{ Total int }

func (c *checked) UnmarshalJSON(data []byte) error {
	type plain checked
	return json.Unmarshal(data, (*plain)(c))
}

func TestARenameBelowAnUnmarshaler(t *testing.T) {
	t.Parallel()
	renamed[[]checked](t, `[{"Sum":500}]`, "Total")
}

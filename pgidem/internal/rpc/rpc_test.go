package rpc

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/code"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// The tests that need a database are in examples/rpc/suite. These never reach theirs.
var unreached = protocol.Database{SQL: new(sql.DB)}

func noScope(context.Context) (string, error) { return "", nil }

func newServer(t *testing.T) (*Server, *strings.Builder) {
	log := &strings.Builder{}
	s, err := NewServer("test", unreached, Config{Scope: noScope, Logger: slog.New(slog.NewTextHandler(log, nil))})
	must(t, err)
	return s, log
}

func TestABadConfigIsRefused(t *testing.T) {
	same := func(b []byte) ([]byte, error) { return b, nil }
	for want, cfg := range map[string]Config{
		"no Config.Scope":                  {},
		"negative Config.MaxResponseBytes": {Scope: noScope, MaxResponseBytes: -1},
		"over 255 MiB":                     {Scope: noScope, MaxResponseBytes: 256 << 20},
		"negative Config.AcquireTimeout":   {Scope: noScope, AcquireTimeout: -1},
		"negative Config.RetryAfter":       {Scope: noScope, RetryAfter: -1},
		`no method "/a.B/C"`:               {Scope: noScope, Methods: []string{"/a.B/C"}},
		"WithTTL":                          {Scope: noScope, Options: []pgidem.Option{pgidem.WithTTL(0)}},
		"WithCodec":                        {Scope: noScope, Options: []pgidem.Option{pgidem.WithCodec(same, same)}},
	} {
		if _, err := NewServer("test", unreached, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want %q", err, want)
		}
	}
	if _, err := NewServer("test", protocol.SQLDatabase(nil), Config{Scope: noScope}); err == nil {
		t.Error("a nil pool passed")
	}
}

func TestARequestIDThatIsNoKey(t *testing.T) {
	for field, warnings := range map[string]int{
		"request_id 1 INT64":                        1,
		"request_id 1 STRING label: LABEL_REPEATED": 1,
		"other 1 STRING":                            0,
	} {
		s, log := newServer(t)
		request := fromWire(t, schema("proto3", field), "\x08\x07\x0a\x01k")
		for range 2 {
			if key, err := s.findKey(t.Context(), &Call{}, request); key.value != "" || err != nil {
				t.Errorf("%s: key = %q, %v", field, key.value, err)
			}
		}
		if n := strings.Count(log.String(), "request_id is not a string"); n != warnings || len(fingerprint(request)) == 0 {
			t.Errorf("%s: %d warnings, and the fingerprint %x", field, n, fingerprint(request))
		}
	}
	s, _ := newServer(t)
	unset := fromText(t, schema("proto2", `request_id 1 STRING default_value: "none"`), "")
	if key, err := s.findKey(t.Context(), &Call{}, unset); key.value != "" || err != nil {
		t.Errorf("a default is the key %q, %v", key.value, err)
	}
}

func TestHowMetadataSpellsAKey(t *testing.T) {
	for value, want := range map[string]string{
		"k": "k", "k, k": "k", `"k",k`: "k", "a, b": "a, b", `"a,b"`: "a,b", `"a", "b"`: "", `"`: "", `""`: "", `"k";v=1`: "k",
	} {
		if got, err := headerKey([]string{value}); got != want || (err != nil) != (want == "") {
			t.Errorf("%s: got %q, %v; want %q", value, got, err, want)
		}
	}
}

func TestMessagesThatAreNotProtobuf(t *testing.T) {
	s, log := newServer(t)
	if _, refusal := s.Serve(t.Context(), Call{Request: "text", Keys: []string{"k"}}); refusal == nil || !strings.Contains(log.String(), "no fingerprint") {
		t.Errorf("refusal = %v, log = %s", refusal, log)
	}
	for _, c := range []struct {
		message     any
		keyless, ok bool
	}{{"text", true, true}, {"text", false, false}, {nil, true, false}} {
		if _, err := s.marshal(&Call{}, Reply{Message: c.message}, c.keyless); (err == nil) != c.ok {
			t.Errorf("%+v: error = %v", c, err)
		}
	}
}

func TestOnlyTheCallsOwnDeadlineIsDeadlineExceeded(t *testing.T) {
	s, _ := newServer(t)
	late, cancel := context.WithDeadline(t.Context(), time.Time{})
	defer cancel()
	err := errors.Join(pgidem.ErrOutcomeUnknown, context.DeadlineExceeded)
	if got := s.refusalFor(late, err, false).Code; got != code.Code_DEADLINE_EXCEEDED {
		t.Errorf("after the deadline: %v", got)
	}
	if got := s.refusalFor(t.Context(), err, false).Code; got != code.Code_UNAVAILABLE {
		t.Errorf("before the deadline: %v", got)
	}
}

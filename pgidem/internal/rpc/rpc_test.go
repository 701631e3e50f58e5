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
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
)

// The tests that need a database are in examples/rpc/suite. These never reach theirs.
var unreached = onsql.Pool{DB: new(sql.DB)}

func acme(context.Context) (string, error) { return "acme", nil }

func newServer(t *testing.T) (*Server, *strings.Builder) {
	log := &strings.Builder{}
	s, err := NewServer("test", unreached, Config{Scope: acme, Logger: slog.New(slog.NewTextHandler(log, nil))})
	must(t, err)
	return s, log
}

func TestABadConfigIsRefused(t *testing.T) {
	same := func(b []byte) ([]byte, error) { return b, nil }
	for want, cfg := range map[string]Config{
		"no Config.Scope":                  {},
		"negative Config.MaxResponseBytes": {Scope: acme, MaxResponseBytes: -1},
		"over 255 MiB":                     {Scope: acme, MaxResponseBytes: 256 << 20},
		"negative Config.AcquireTimeout":   {Scope: acme, AcquireTimeout: -1},
		"negative Config.RetryAfter":       {Scope: acme, RetryAfter: -1},
		`no method "/a.B/C"`:               {Scope: acme, Methods: []string{"/a.B/C"}},
		"KeylessTx and Config.SkipKeyless": {Scope: acme, KeylessTx: true, SkipKeyless: true},
		"WithTTL":                          {Scope: acme, Options: []pgidem.Option{pgidem.WithTTL(0)}},
		"WithCodec":                        {Scope: acme, Options: []pgidem.Option{pgidem.WithCodec(same, same)}},
	} {
		if _, err := NewServer("test", unreached, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want %q", err, want)
		}
	}
	if _, err := NewServer("test", onsql.PoolOf(nil), Config{Scope: acme}); err == nil {
		t.Error("a nil pool passed")
	}
}

func TestADefaultValueIsNoKey(t *testing.T) {
	s, _ := newServer(t)
	s.cfg.Methods = []string{"/S/M"}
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

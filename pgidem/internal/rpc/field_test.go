package rpc

import (
	"strings"
	"testing"
)

func TestAFieldThatLooksLikeAKeyIsLoggedOnce(t *testing.T) {
	const secret = "s3cret"
	for _, c := range []struct {
		name, field, value string
		keys               []string
		keyField           func(string) string
		lines              int
	}{
		{name: "the usual name", field: "idempotency_key", value: secret, lines: 1},
		{name: "another name", field: "client_token", value: secret, lines: 1},
		{name: "camel case", field: "idempotencyKey", value: secret, lines: 1},
		{name: "beside another key", field: "idempotency_token", value: secret, keys: []string{"k"}, lines: 1},
		{name: "in metadata too", field: "idempotency_key", value: secret, keys: []string{secret}},
		{name: "unset", field: "idempotency_key"},
		{name: "no key's name", field: "page_token", value: secret},
		{name: "named", field: "idempotency_key", value: secret, keyField: func(string) string { return "idempotency_key" }},
		{name: "turned down", field: "client_token", value: secret, keyField: func(string) string { return "" }},
		{name: "the default, named and missing", field: "idempotency_key", value: secret, keyField: func(string) string { return "request_id" }, lines: 1},
	} {
		s, log := newServer(t)
		s.cfg.KeyField, s.cfg.SkipKeyless = c.keyField, true
		request := fromText(t, schema("proto3", c.field+" 1 STRING"), c.field+`: "`+c.value+`"`)
		for range 2 {
			s.Skips(t.Context(), Call{Request: request, Keys: c.keys})
		}
		if got := log.String(); strings.Count(got, "Config.KeyField") != c.lines || strings.Contains(got, secret) {
			t.Errorf("%s: want %d lines, and no value, in the log:\n%s", c.name, c.lines, got)
		}
	}
}

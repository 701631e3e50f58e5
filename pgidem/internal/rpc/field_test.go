package rpc

import (
	"errors"
	"strings"
	"testing"
)

func TestWhichFieldIsTheKey(t *testing.T) {
	const refused = "refused"
	named := func(name string) Config { return Config{KeyField: func(string) string { return name }} }
	listed := Config{Methods: []string{"/S/M"}}
	for name, c := range map[string]struct {
		cfg                 Config
		field, value, inKey string
		want                string
	}{
		"request_id alone":             {field: "request_id 1 STRING", value: `"s3cret"`, want: refused},
		"request_id beside a key":      {field: "request_id 1 STRING", value: `"s3cret"`, inKey: "k", want: refused},
		"request_id as in metadata":    {field: "request_id 1 STRING", value: `"k"`, inKey: "k", want: "k"},
		"request_id empty":             {field: "request_id 1 STRING oneof_index: 0", value: `""`},
		"request_id as a number":       {field: "request_id 1 INT64", value: "7", want: refused},
		"a field like it":              {field: "idempotency_key 1 STRING", value: `"s3cret"`, want: refused},
		"one in camel case":            {field: "clientToken 1 STRING", value: `"s3cret"`, want: refused},
		"no key's name":                {field: "page_token 1 STRING", value: `"s3cret"`},
		"listed":                       {cfg: listed, field: "request_id 1 STRING", value: `"k"`, want: "k"},
		"listed, with a field like it": {cfg: listed, field: "client_token 1 STRING", value: `"s3cret"`, want: refused},
		"the same beside a key":        {cfg: listed, field: "client_token 1 STRING", value: `"s3cret"`, inKey: "k", want: "k"},
		"named":                        {cfg: named("client_token"), field: "client_token 1 STRING", value: `"k"`, want: "k"},
		"turned down":                  {cfg: named(""), field: "request_id 1 STRING", value: `"s3cret"`},
		"named and missing":            {cfg: named("token"), field: "item 1 STRING", value: `"s3cret"`, want: refused},
		"the usual name, missing":      {cfg: named("request_id"), field: "item 1 STRING", value: `"s3cret"`},
		"the usual name, no string":    {cfg: named("request_id"), field: "request_id 1 INT64", value: "7", want: refused},
	} {
		request := fromText(t, schema("proto3", c.field), strings.Fields(c.field)[0]+": "+c.value)
		key, err := (&Server{cfg: c.cfg}).findKey(t.Context(), &Call{Keys: strings.Fields(c.inKey)}, request)
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			if cause := refusal.cause.Error(); !strings.Contains(cause, "Config.KeyField") || strings.Contains(cause, "s3cret") {
				t.Errorf("%s: the cause should name the setting and no value: %s", name, cause)
			}
			key.value = refused
		}
		if key.value != c.want {
			t.Errorf("%s: got %q, want %q", name, key.value, c.want)
		}
	}
}

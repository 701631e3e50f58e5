package goosefile

import (
	"strings"
	"testing"
	"testing/fstest"
)

func TestRead(t *testing.T) {
	const good = "-- About.\n-- +goose Up\n-- +goose StatementBegin\nA;\n-- +goose StatementEnd\nB;\n\n-- +goose Down\nC;"
	all, err := Read(fstest.MapFS{"00001_x.sql": {Data: []byte(good)}})
	if want := (Migration{"00001_x", "A;\nB;\n", "C;\n"}); err != nil || len(all) != 1 || all[0] != want {
		t.Errorf("got %q, %v; want %q", all, err, want)
	}

	for _, c := range []struct{ name, text, want string }{
		{"00002_x.sql", good, "must start with 00001_"},
		{"00001_x.sql", "-- +goose NO TRANSACTION\n" + good, "NO TRANSACTION"},
		{"00001_x.sql", "-- +goose Up\nA;\n-- +goose down\nC;", `"down"`},
		{"00001_x.sql", "-- +goose Down\nC;\n-- +goose Up\nA;", `"Down"`},
		{"00001_x.sql", "-- +goose Up\nA;", "found 1"},
	} {
		if _, err := Read(fstest.MapFS{c.name: {Data: []byte(c.text)}}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: error = %v, want one that says %s", c.text, err, c.want)
		}
	}
}

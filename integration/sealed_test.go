//go:build unix

package integration

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// signUps are the ways in that seal, each with a handler that answers with the request's X-Token.
func signUps(t *testing.T, pool *pgxpool.Pool) map[string]http.Handler {
	cfg := idemhttp.Config{
		Scope: idemhttp.SingleTenant, LockOnlyBytes: 1000,
		Fingerprint: func(r *http.Request) ([]byte, error) { return io.ReadAll(r.Body) },
	}
	db := stdlib.OpenDBFromPool(pool)
	t.Cleanup(func() { _ = db.Close() })
	onPgx, err := idemhttp.Middleware(pool, cfg)
	testdb.Must(t, err)
	onSQL, err := idemhttp.MiddlewareSQL(db, cfg)
	testdb.Must(t, err)
	helper, err := idemhttp.NewHelper(cfg)
	testdb.Must(t, err)

	signUp := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, err := pgidem.Call(r.Context(), "issue", func(context.Context, string) ([]byte, error) { return []byte(r.Header.Get("X-Token")), nil })
		testdb.Is(t, err, nil)
		_, _ = w.Write(token)
	})
	helped := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if req, ok := helper.Read(w, r); ok {
			req.Write(pgidem.Run(r.Context(), pool, req.Key, req.Fingerprint, func(context.Context, pgx.Tx) (idemhttp.Response, error) {
				return idemhttp.Response{Body: []byte(r.Header.Get("X-Token"))}, nil
			}, req.Options...))
		}
	})
	return map[string]http.Handler{"Middleware": onPgx(signUp), "MiddlewareSQL": onSQL(signUp), "Helper": helped}
}

// secrets are those of one request.
type secrets struct{ key, request, response string }

func newSecrets() secrets {
	random := func() string { return strings.TrimPrefix(testdb.Name(), "pgidem_test_") }
	return secrets{random(), random(), random()}
}

// foundIn names those that are in text, as they are or as hex.
func (s secrets) foundIn(text string) (found []string) {
	sum := sha256.Sum256([]byte(s.request))
	for _, c := range []struct{ name, value string }{
		{"the key's start", s.key[:8]},
		{"the key's end", s.key[len(s.key)-8:]},
		{"the request", s.request},
		{"the request's hash", string(sum[:])},
		{"the response", s.response},
	} {
		if strings.Contains(text, c.value) || strings.Contains(text, hex.EncodeToString([]byte(c.value))) {
			found = append(found, c.name)
		}
	}
	return found
}

func TestNoSecretReachesTheServer(t *testing.T) {
	t.Parallel()
	cluster := newEmptyCluster(t, "log_statement = all", "log_parameter_max_length = -1", "wal_compression = off")
	testdb.Must(t, testdb.Prepare(t.Context(), cluster.URL()))
	admin := testdb.Connect(t, cluster.URL())

	sent := map[string]secrets{}
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol} {
		pool := testdb.Connect(t, cluster.URL(), testdb.Mode(mode))
		for way, handler := range signUps(t, pool) {
			post := func(s secrets, status int) {
				r, w := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/users", strings.NewReader(s.request)), httptest.NewRecorder()
				r.Header = http.Header{"Idempotency-Key": {s.key}, "X-Token": {s.response}}
				handler.ServeHTTP(w, r)
				testdb.Equal(t, way, w.Code, status)
			}
			first, other, lockOnly := newSecrets(), newSecrets(), newSecrets()
			other.key, lockOnly.request = first.key, strings.Repeat(lockOnly.request, 100)
			post(first, http.StatusOK)
			post(first, http.StatusOK)
			post(other, http.StatusConflict)
			post(lockOnly, http.StatusOK)
			stored, _, err := pgidem.Lookup[idemhttp.Response](t.Context(), pool, pgidem.Key{Operation: "POST /users", Value: first.key})
			testdb.Must(t, err)
			testdb.Equal(t, "Lookup", string(stored.Value.Body), first.response)
			name := fmt.Sprint(way, ", ", mode)
			sent[name], sent[name+", a mismatch"], sent[name+", lock-only"] = first, other, lockOnly
		}
	}
	// Run does not seal, which shows that the search would find a secret.
	control := newSecrets()
	_, err := pgidem.Run(t.Context(), admin, pgidem.Key{Value: control.key}, []byte(control.request),
		func(context.Context, pgx.Tx) ([]byte, error) { return []byte(control.response), nil })
	testdb.Must(t, err)

	for place, text := range map[string]string{
		"the log":   cluster.Log(),
		"the table": testdb.Value[string](t, admin, "SELECT string_agg(k::text, ' ') FROM pgidem.keys k"),
		"the WAL":   string(testdb.Value[[]byte](t, admin, "SELECT string_agg(pg_read_binary_file('pg_wal/' || name), '') FROM pg_ls_waldir()")),
	} {
		testdb.Equal(t, "Run, in "+place, control.foundIn(text), []string{"the key's start", "the key's end", "the request's hash", "the response"})
		for name, s := range sent {
			testdb.Equal(t, name+", in "+place, s.foundIn(text), nil)
		}
	}
}

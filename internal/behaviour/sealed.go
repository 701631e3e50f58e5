package behaviour

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// answers checks the status of a request, and that a success has the request's body.
func (s *dbSuite) answers(handler http.Handler, key, body string, status int) {
	s.Helper()
	got := post(s.Context(), handler, key, body)
	if got.Code != status || status == http.StatusCreated && got.Body.String() != body {
		s.Errorf("key %s: got %d %.200s, want %d", key, got.Code, got.Body, status)
	}
}

// unseal leaves the row of a key as a release before sealing would have stored it.
func (s *dbSuite) unseal(key string) {
	inner := []byte(testdb.Unsealed(s, s.pool, key))
	fingerprint, data := inner[1:1+sha256.Size], inner[1+sha256.Size:]
	testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET key = $1, fingerprint = $2, result = $3 WHERE id = pgidem.key_id(operation, $1)",
		key, fingerprint, append([]byte{1}, data...))
}

// byBody makes the stored fingerprint the SHA-256 of the body.
var byBody = idemhttp.Config{Fingerprint: func(r *http.Request) ([]byte, error) {
	var body bytes.Buffer
	_, err := body.ReadFrom(r.Body)
	return body.Bytes(), err
}}

var sealedCases = map[string]func(*dbSuite){
	// The values were computed from the formulas in pgidem/internal/record/doc.go, not by the library.
	"a sealed row is golden": func(s *dbSuite) {
		s.answers(s.behind(byBody, s.insert), "k", "body", http.StatusCreated)
		testdb.Equal(s, "row", testdb.Value[[]string](s, s.pool, `SELECT ARRAY[scope, operation, key,
			encode(uuid_send(id), 'hex'), encode(fingerprint, 'hex')] FROM pgidem.keys`),
			[]string{"", "POST /orders", "8254c329", "4c9e8ec7ac7bfccb1196658aba5a1dca", ""})
		testdb.Equal(s, "under the seal", fmt.Sprintf("%x", testdb.Unsealed(s, s.pool, "k")),
			"01"+"230d8358dc8e8890b4c58deeb62912ee2f20357ae92a5cc861b98e68fe31acb5"+"0100c901"+"00"+"00"+"01013a00"+"626f6479")
	},

	"a seal has a new nonce each time": func(s *dbSuite) {
		handler, stored := s.behind(idemhttp.Config{}, s.insert), map[string]bool{}
		for range 2 {
			s.answers(handler, "k", "body", http.StatusCreated)
			stored[testdb.Value[string](s, s.pool, "SELECT result::text FROM pgidem.keys")] = true
			testdb.Expire(s, s.pool)
		}
		testdb.Equal(s, "distinct results", len(stored), 2)
		testdb.Rows(s, s.pool, 2, 1)
	},

	"rows with and without a seal replay, and refuse another request": func(s *dbSuite) {
		handler := s.behind(idemhttp.Config{}, s.insert)
		for key, body := range map[string]string{"small": "body", "large": strings.Repeat("x", 1<<20), "not ascii é": "body"} {
			s.answers(handler, key, body, http.StatusCreated)
			for _, sealed := range []bool{true, false} {
				if !sealed {
					s.unseal(key)
				}
				s.answers(handler, key, body, http.StatusCreated)
				testdb.Equal(s, "another request", strings.Contains(post(s.Context(), handler, key, "other").Body.String(), "idempotency_key_reused"), true)
				stored, _, err := s.LookupResponse(s.Context(), pgidem.Key{Operation: "POST /orders", Value: key})
				testdb.Is(s, err, nil)
				testdb.Equal(s, "Lookup", string(stored.Value.Body) == body, true)
			}
		}
		testdb.Rows(s, s.pool, 3, 3)
	},

	"a seal adds no round trip to a replay or a mismatch": func(s *dbSuite) {
		s, proxy := s.proxied()
		handler := s.behind(idemhttp.Config{}, s.insert)
		s.answers(handler, "k", "body", http.StatusCreated)
		testdb.Must(s, s.Service.Run(s.Context(), key, s.insert))
		want := proxy.TripsOf(func() { testdb.Must(s, s.Service.Run(s.Context(), key, s.insert)) })
		testdb.Equal(s, "a replay", proxy.TripsOf(func() { s.answers(handler, "k", "body", http.StatusCreated) }), want)
		testdb.Equal(s, "a mismatch", proxy.TripsOf(func() { s.answers(handler, "k", "other", http.StatusConflict) }), want)
	},

	"a call that does not seal still compares the fingerprint of a sealed row": func(s *dbSuite) {
		s.answers(s.behind(byBody, s.insert), "k", "body", http.StatusCreated)
		testdb.Is(s, s.Service.Run(s.Context(), pgidem.Key{Operation: "POST /orders", Value: "k"}, s.insert), pgidem.ErrMismatch)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a batch replays a sealed row for each item that has its key": func(s *dbSuite) {
		helper, err := idemhttp.NewHelper(idemhttp.Config{Scope: idemhttp.SingleTenant, Fingerprint: byBody.Fingerprint})
		testdb.Must(s, err)
		req, _ := helper.Read(nil, request(s.Context(), "k", "body"))
		defer req.Close()
		s.answers(s.behind(byBody, s.insert), "k", "body", http.StatusCreated)

		tx, err := s.pool.Begin(s.Context())
		testdb.Must(s, err)
		defer tx.Rollback(s.Context())
		item := pgidem.Item{Key: req.Key, Fingerprint: req.Fingerprint}
		results, err := pgidem.DoBatch(s.Context(), tx, []pgidem.Item{item, item}, func(context.Context, pgx.Tx, []int) ([]idemhttp.Response, error) {
			return nil, errWork
		}, req.Options...)
		testdb.Must(s, err)
		for _, r := range results {
			testdb.Is(s, r.Err, nil)
			testdb.Equal(s, "body", string(r.Value.Body), "body")
		}
	},

	"a call inside the handler does not give the client's key away": func(s *dbSuite) {
		s.answers(s.behind(idemhttp.Config{}, func(ctx context.Context) error {
			own, _ := idemhttp.Key(ctx)
			as := func(operation string) pgidem.Key { return pgidem.Key{Operation: operation, Value: own.Value} }
			tx := requestTx(ctx)
			_, doErr := tx.Do(ctx, as("Do"), nil, Create)
			_, batchErr := tx.(batcher).DoBatch(ctx, items(as("DoBatch"), named("another")), CreateEach)
			return errors.Join(doErr, batchErr, s.Service.Run(pgidem.Detach(ctx), as("Run"), s.insert))
		}), "k", "", http.StatusCreated)
		testdb.Equal(s, "keys", testdb.Value[string](s, s.pool, "SELECT string_agg(key, ' ' ORDER BY key) FROM pgidem.keys"), strings.Repeat("8254c329 ", 4)+"another")
	},

	"a lock-only row hides its key, and matches no sealed one": func(s *dbSuite) {
		handler := s.behind(idemhttp.Config{LockOnlyBytes: 4, Fingerprint: idemhttp.NoFingerprint}, s.insert)
		s.answers(handler, "k", "a large body", http.StatusCreated)
		testdb.Equal(s, "row", testdb.Value[string](s, s.pool, "SELECT concat_ws(' ', key, fingerprint, result) FROM pgidem.keys"), `8254c329 \x \x`)
		s.answers(handler, "small", "body", http.StatusCreated)
		s.answers(handler, "small", "a large body", http.StatusConflict)
		testdb.Rows(s, s.pool, 2, 2)
	},

	"a damaged seal is an unreadable result": func(s *dbSuite) {
		handler := s.behind(idemhttp.Config{}, s.insert)
		s.answers(handler, "other", "body", http.StatusCreated)
		s.answers(handler, "k", "body", http.StatusCreated)
		const row = " pgidem.keys WHERE id = pgidem.key_id('POST /orders', $1)"
		whole := testdb.Value[[]byte](s, s.pool, "SELECT result FROM"+row, "k")
		damaged := [][]byte{
			testdb.Value[[]byte](s, s.pool, "SELECT result FROM"+row, "other"),
			append(bytes.Clone(whole), 0),
			append([]byte{1}, testdb.Unsealed(s, s.pool, "k")[1+sha256.Size:]...), // in the clear, for any request
		}
		for i := range whole {
			flipped := bytes.Clone(whole)
			flipped[i] ^= 1
			damaged = append(damaged, flipped, whole[:max(i, 1)])
		}
		for format := range byte(8) {
			if format != whole[0] {
				damaged = append(damaged, append([]byte{format}, whole[1:]...))
			}
		}
		for _, stored := range damaged {
			testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET result = $1", stored)
			s.answers(handler, "k", "body", http.StatusInternalServerError)
			_, found, err := s.LookupResponse(s.Context(), pgidem.Key{Operation: "POST /orders", Value: "k"})
			want := pgidem.ErrUnreadableResult
			if looksUnfinished := stored[0] == 4; looksUnfinished {
				want = nil
			}
			testdb.Is(s, err, want)
			testdb.Equal(s, "found", found, want != nil)
		}
		testdb.Rows(s, s.pool, 2, 2)
	},

	"WithEncryption holds inside the seal, and rotates": func(s *dbSuite) {
		old, next := testdb.NewAEAD(s), testdb.NewAEAD(s)
		with := func(opts ...pgidem.Option) http.Handler {
			return s.behind(idemhttp.Config{Fingerprint: byBody.Fingerprint, Options: opts}, s.insert)
		}
		s.answers(with(pgidem.WithDecryption(old)), "plain", "secret", http.StatusCreated)
		s.answers(with(pgidem.WithEncryption(old)), "old", "secret", http.StatusCreated)
		rotated := with(pgidem.WithEncryption(next), pgidem.WithDecryption(old))
		s.answers(rotated, "next", "secret", http.StatusCreated)

		sum := sha256.Sum256([]byte("secret"))
		for _, key := range []string{"plain", "old", "next"} {
			inner := testdb.Unsealed(s, s.pool, key)
			testdb.Equal(s, key+": the key alone shows the response", strings.Contains(inner, "secret"), key == "plain")
			testdb.Equal(s, key+": the key alone shows the fingerprint", strings.Contains(inner, string(sum[:])), key == "plain")
			s.answers(rotated, key, "secret", http.StatusCreated)
			s.answers(rotated, key, "other", http.StatusConflict)
		}
		s.answers(with(pgidem.WithEncryption(next)), "old", "secret", http.StatusInternalServerError)
		testdb.Rows(s, s.pool, 3, 3)
	},
}

package idemhttp_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

const insertOrder = "INSERT INTO orders (item) VALUES ('tea') RETURNING id"

func postTwice(handler http.Handler) {
	for range 2 {
		r, w := httptest.NewRequest(http.MethodPost, "/orders", nil), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", "8e03978e")
		handler.ServeHTTP(w, r)
		fmt.Println(w.Code, w.Body, w.Header()["Idempotent-Replayed"])
	}
}

func ExampleMiddleware() {
	pool, done := testdb.ForExample()
	defer done()
	mux := http.NewServeMux()

	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	mux.Handle("POST /orders", idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id int64
		if err := idemhttp.Tx(r.Context()).QueryRow(r.Context(), insertOrder).Scan(&id); err != nil {
			http.Error(w, "could not create the order", http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprintf(w, `{"id":%d}`, id)
	})))

	postTwice(mux)
	// Output:
	// 201 {"id":1} []
	// 201 {"id":1} [true]
}

func ExampleMiddlewareSQL() {
	pool, done := testdb.ForExample()
	defer done()
	db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
	defer db.Close()

	idempotent, err := idemhttp.MiddlewareSQL(db, idemhttp.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	postTwice(idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id int64
		if err := db.QueryRowContext(r.Context(), insertOrder).Scan(&id); err != nil {
			http.Error(w, "could not create the order", http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprintf(w, `{"id":%d}`, id)
	})))
	// Output:
	// 201 {"id":1} []
	// 201 {"id":1} [true]
}

func ExampleHelper() {
	pool, done := testdb.ForExample()
	defer done()
	helper, err := idemhttp.NewHelper(idemhttp.Config{Scope: idemhttp.SingleTenant})
	if err != nil {
		log.Panic(err)
	}
	create := func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
		var id int64
		err := tx.QueryRow(ctx, insertOrder).Scan(&id)
		return idemhttp.Response{Status: http.StatusCreated, Body: fmt.Appendf(nil, `{"id":%d}`, id)}, err
	}

	postTwice(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req, ok := helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		ctx := r.Context()
		tx, err := pool.Begin(ctx)
		if err != nil {
			req.Write(pgidem.Result[idemhttp.Response]{}, err)
			return
		}
		defer tx.Rollback(ctx)
		result, err := pgidem.Do(ctx, tx, req.Key, req.Fingerprint, create, req.Options...)
		if err == nil {
			// A COMMIT that is cancelled does not wait for a synchronous standby.
			err = tx.Commit(context.WithoutCancel(ctx))
		}
		req.Write(result, err)
	}))
	// Output:
	// 201 {"id":1} []
	// 201 {"id":1} [true]
}

// sender gives a function that posts a body to a middleware with cfg, around a handler that creates an order.
func sender(cfg idemhttp.Config) (send func(target, contentType, body string), done func()) {
	pool, done := testdb.ForExample()
	idempotent, err := idemhttp.Middleware(pool, cfg)
	if err != nil {
		log.Panic(err)
	}
	handler := idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id int64
		if err := idemhttp.Tx(r.Context()).QueryRow(r.Context(), insertOrder).Scan(&id); err != nil {
			http.Error(w, "could not create the order", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Location", fmt.Sprint("/orders/", id))
		w.WriteHeader(http.StatusCreated)
	}))
	return func(target, contentType, body string) {
		r, w := httptest.NewRequest(http.MethodPost, target, strings.NewReader(body)), httptest.NewRecorder()
		r.Header.Set("Content-Type", contentType)
		handler.ServeHTTP(w, r)
		fmt.Println(w.Code, w.Header()["Location"], w.Header()["Idempotent-Replayed"])
	}, done
}

// The key is a member of a JSON body. The handler still gets the body whole.
func ExampleConfig_keyInTheBody() {
	cfg := idemhttp.Config{
		Scope: tenant,
		Key: func(r *http.Request) (string, error) {
			var body struct {
				RequestID string `json:"request_id"`
			}
			if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
				return "", fmt.Errorf("request_id must be a string in a JSON object: %w", err)
			}
			return body.RequestID, nil
		},
		RequireKey:  true,
		Fingerprint: idemhttp.CanonicalJSON,
	}

	send, done := sender(cfg)
	defer done()
	send("/orders", "application/json", `{"request_id":"r1","item":"tea"}`)
	send("/orders", "application/json", `{"item":"tea","request_id":"r1"}`)
	send("/orders", "application/json", `{"item":"tea"}`)
	// Output:
	// 201 [/orders/1] []
	// 201 [/orders/1] [true]
	// 400 [] []
}

// The key is a UUID in the query, in either case. The fingerprint has to leave the key out,
// or the other case would count as another request.
func ExampleConfig_uuidInTheQuery() {
	uuid := regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
	cfg := idemhttp.Config{
		Scope: tenant,
		Key: func(r *http.Request) (string, error) {
			key := strings.ToLower(r.URL.Query().Get("request_id"))
			if !uuid.MatchString(key) {
				return "", errors.New("request_id must be a UUID")
			}
			return key, nil
		},
		Fingerprint: func(r *http.Request) ([]byte, error) {
			r = r.Clone(r.Context())
			query := r.URL.Query()
			query.Del("request_id")
			r.URL.RawQuery = query.Encode()
			return idemhttp.DefaultFingerprint(r)
		},
	}

	send, done := sender(cfg)
	defer done()
	send("/orders?request_id=8e03978e-40d5-43e8-bc93-6894a57f9324", "text/plain", "tea")
	send("/orders?request_id=8E03978E-40D5-43E8-BC93-6894A57F9324", "text/plain", "tea")
	send("/orders?request_id=8e03978e", "text/plain", "tea")
	// Output:
	// 201 [/orders/1] []
	// 201 [/orders/1] [true]
	// 400 [] []
}

func ExampleCanonicalForm() {
	send, done := sender(idemhttp.Config{
		Scope:       tenant,
		Key:         func(r *http.Request) (string, error) { return r.FormValue("token"), nil },
		RequireKey:  true,
		Fingerprint: idemhttp.CanonicalForm,
	})
	defer done()
	send("/orders", "application/x-www-form-urlencoded", "token=t1&item=green+tea")
	send("/orders", "application/x-www-form-urlencoded", "item=green%20tea&token=t1")
	send("/orders", "application/x-www-form-urlencoded", "token=t1&item=coffee")
	// Output:
	// 201 [/orders/1] []
	// 201 [/orders/1] [true]
	// 409 [] []
}

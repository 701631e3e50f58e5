package citus

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestRefusalsAndHooksOnCitus(t *testing.T) {
	pool := testdb.Connect(t, newCluster(t, false).coordinator)
	db, runs, hooks := pgidem.NewDB(pool), 0, 0
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{
		Scope: func(*http.Request) (string, error) { return "acme", nil },
		Fate:  idemhttp.KeepRefusals,
	})
	testdb.Must(t, err)
	const refusals = 8 // enough for Postgres to try generic plans
	handler := idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		send := func(sql string) error { _, err := idemhttp.Tx(ctx).Exec(ctx, sql); return err }
		hook := func() error { return pgidem.AfterCommit(ctx, func(context.Context) { hooks++ }) }
		runs++
		_, err := db.Exec(ctx, "INSERT INTO accounts VALUES ('acme', $1)", strconv.Itoa(runs))
		testdb.Is(t, errors.Join(err, send("SAVEPOINT mine"), hook(), send("ROLLBACK TO mine"), hook()), nil)
		w.WriteHeader(map[bool]int{true: http.StatusUnauthorized, false: http.StatusCreated}[runs <= refusals])
	}))
	for i := range refusals + 2 {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header.Set("Idempotency-Key", "k")
		handler.ServeHTTP(w, r)
		testdb.Equal(t, "refused", w.Code == http.StatusUnauthorized, i < refusals)
	}
	testdb.Equal(t, "rows", counts(t, pool), "9 9 1")
	testdb.Equal(t, "hooks that have run", hooks, refusals+1)
}

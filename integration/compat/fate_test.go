package compat

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestKeepRefusalsWithGORM(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"pgx", "postgres"} {
		connString := testdb.URL(t)
		admin, standIn := testdb.Connect(t, connString), idemsql.NewDB(behaviour.OpenSQL(t, driver, connString))
		testdb.Exec(t, admin, "CREATE UNIQUE INDEX ON orders (item) WHERE item <> 'try'; INSERT INTO orders (item) VALUES ('tea')")
		db, err := gorm.Open(postgres.New(postgres.Config{Conn: standIn}), &gorm.Config{Logger: logger.Discard})
		testdb.Must(t, err)
		idempotent, err := idemhttp.MiddlewareSQL(standIn, idemhttp.Config{Scope: idemhttp.SingleTenant, Fate: idemhttp.KeepRefusals})
		testdb.Must(t, err)
		handler := idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			db, item := db.WithContext(r.Context()), r.FormValue("item")
			testdb.Is(t, db.Create(&Order{Item: "try"}).Error, nil)
			write := db.Create(&Order{Item: item})
			if r.FormValue("raw") != "" { // with no transaction of GORM's around it
				write = db.Exec("INSERT INTO orders (item) VALUES (?)", item)
			}
			w.WriteHeader(map[bool]int{true: http.StatusCreated, false: http.StatusConflict}[write.Error == nil])
		}))
		for _, c := range []struct {
			query                string
			status, orders, keys int
		}{
			{"item=tea", 409, 2, 0},
			{"item=tea", 409, 3, 0},
			{"item=tea&raw=1", 409, 3, 0},
			{"item=mate", 201, 5, 1},
			{"item=mate", 201, 5, 1},
		} {
			w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/?"+c.query, nil)
			r.Header.Set("Idempotency-Key", "it's \\ k")
			handler.ServeHTTP(w, r)
			testdb.Equal(t, fmt.Sprint("status on ", driver, c), w.Code, c.status)
			testdb.Rows(t, admin, c.orders, c.keys)
		}
	}
}

// Older versions of lib/pq do not refuse a statement while rows are open.
func TestAHookSendsNothingOnLibPQsOwnTransaction(t *testing.T) {
	t.Parallel()
	ran, db := false, behaviour.OpenSQL(t, "postgres", testdb.URL(t))
	_, err := idemsql.Run(t.Context(), db, pgidem.Key{Value: "k"}, nil, func(ctx context.Context, tx *sql.Tx) (last string, err error) {
		testdb.Must(t, pgidem.AfterCommit(ctx, func(context.Context) { ran = true }))
		err = tx.QueryRowContext(ctx, "SELECT coalesce(current_setting('pgidem.hooks', true), '')").Scan(&last)
		testdb.Equal(t, "the list of hooks", last, "")
		return last, err
	})
	testdb.Is(t, err, nil)
	testdb.Equal(t, "the hook has run", ran, true)
}

package compat

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jmoiron/sqlx"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

var (
	sqlConfig = idemhttp.Config{Scope: idemhttp.SingleTenant, Logger: slog.New(slog.DiscardHandler)}
	errUndo   = errors.New("undo this part")
)

// answering is a handler that does some work under its request's context.
func answering(work func(context.Context) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := work(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	})
}

func keyed(key string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/orders", nil)
	r.Header.Set("Idempotency-Key", key)
	return r
}

func statusOf(handler http.Handler, key string) int {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, keyed(key))
	return w.Code
}

// sqlService is a service on database/sql alone, with a pool of 4.
type sqlService struct {
	*testing.T
	db         *sql.DB
	idempotent func(http.Handler) http.Handler
	admin      testdb.DB
}

func setUpSQL(ctx context.Context, pool *sql.DB, cfg idemhttp.Config) (*sql.DB, func(http.Handler) http.Handler, error) {
	db := idemsql.NewDB(pool) // for the repositories, in place of pool
	idempotent, err := idemhttp.MiddlewareSQL(db, cfg)
	if err == nil {
		err = migrations.UpSQL(ctx, db)
	}
	return db, idempotent, err
}

func newSQLService(t *testing.T, driver string) sqlService {
	connString := testdb.EmptyURL(t)
	pool := behaviour.OpenSQL(t, driver, connString)
	pool.SetMaxOpenConns(4)
	db, idempotent, err := setUpSQL(t.Context(), pool, sqlConfig)
	testdb.Must(t, err)
	s := sqlService{t, db, idempotent, testdb.Connect(t, connString)}
	testdb.Exec(t, s.admin, testdb.Orders)
	t.Cleanup(func() {
		testdb.Eventually(t, "all connections are released", func() bool { return pool.Stats().InUse == 0 })
	})
	return s
}

func (s sqlService) orders(ctx context.Context) (n int, err error) {
	err = s.admin.QueryRow(ctx, "SELECT count(*) FROM orders").Scan(&n)
	return n, err
}

func (s sqlService) verdict(work func(context.Context) error) error {
	return idemtest.Check(s.Context(), idemtest.Endpoint{
		Handler: s.idempotent(answering(work)), Request: keyed, Effects: s.orders, SingleTenant: true,
	})
}

// check proves that work is idempotent behind the middleware, and that it makes so many
// orders in each of more requests than the pool has connections.
func (s sqlService) check(orders int, work func(context.Context) error) {
	s.Helper()
	if err := s.verdict(work); err != nil {
		s.Error(err)
		return
	}
	before, err := s.orders(s.Context())
	testdb.Must(s, err)
	behaviour.Together(8, func(int) {
		testdb.Equal(s, "status", statusOf(s.idempotent(answering(work)), testdb.Name()), http.StatusCreated)
	})
	after, err := s.orders(s.Context())
	testdb.Must(s, err)
	testdb.Equal(s, "orders", after-before, 8*orders)
}

func onEachDriver(t *testing.T, test func(sqlService)) {
	t.Parallel()
	for _, driver := range []string{"postgres", "pgx"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			test(newSQLService(t, driver))
		})
	}
}

func TestPlainSQLJoins(t *testing.T) {
	onEachDriver(t, func(s sqlService) {
		const insert = "INSERT INTO orders (item) VALUES ($1)"
		prepared, err := s.db.PrepareContext(s.Context(), insert)
		testdb.Must(s, err)
		defer prepared.Close()
		s.check(4, func(ctx context.Context) error {
			_, direct := s.db.ExecContext(ctx, insert, "tea")
			_, early := prepared.ExecContext(ctx, sql.NullString{String: "tea", Valid: true})
			_, own := idemsql.Tx(ctx).ExecContext(ctx, insert, "tea")
			tx, err := s.db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			defer tx.Rollback()
			_, nested := tx.Stmt(prepared).Exec("tea")
			return errors.Join(direct, early, own, nested, tx.Commit())
		})
		testdb.Says(s, s.verdict(func(context.Context) error {
			_, err := s.db.Exec(insert, "no context")
			return err
		}), "The handler writes outside it")
	})
}

func TestRoundTripsOfTheMiddleware(t *testing.T) {
	t.Parallel()
	proxy, err := pgproxy.Start(testdb.URL(t))
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	trips := func(handler http.Handler) int64 {
		return proxy.TripsOf(func() { testdb.Equal(t, "status", statusOf(handler, testdb.Name()), http.StatusCreated) })
	}
	withFate := sqlConfig
	withFate.Fate = func(int) idemhttp.Fate { return idemhttp.Commit }
	for driver, added := range map[string]int64{"postgres": 5, "pgx": 0} {
		db := idemsql.NewDB(behaviour.OpenSQL(t, driver, proxy.URL))
		handler := answering(func(ctx context.Context) error {
			_, err := db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", "tea")
			return err
		})
		plain := trips(handler) + 2 // with BEGIN and COMMIT
		for i, cfg := range []idemhttp.Config{sqlConfig, withFate} {
			idempotent, err := idemhttp.MiddlewareSQL(db, cfg)
			testdb.Must(t, err)
			if driver == "postgres" {
				added += int64(i) // a Fate takes a savepoint
			}
			testdb.Equal(t, fmt.Sprint(driver, " adds, in case ", i), trips(idempotent(handler))-plain, added)
		}
	}
}

func TestSQLXJoins(t *testing.T) {
	onEachDriver(t, func(s sqlService) {
		standIn := s.db
		db := sqlx.NewDb(standIn, "postgres")
		const insert = "INSERT INTO orders (item) VALUES (:item)"
		s.check(3, func(ctx context.Context) error {
			item := testdb.Name()
			if _, err := db.NamedExecContext(ctx, insert, []Order{{Item: item}, {Item: item}}); err != nil {
				return err
			}
			for _, end := range []func(*sqlx.Tx) error{(*sqlx.Tx).Rollback, (*sqlx.Tx).Commit} {
				tx, err := db.BeginTxx(ctx, nil)
				if err != nil {
					return err
				}
				_, err = tx.NamedExec(insert, Order{Item: item})
				if err := errors.Join(err, end(tx)); err != nil {
					return err
				}
			}
			var (
				all  []Order
				last Order
			)
			err := errors.Join(db.SelectContext(ctx, &all, "SELECT * FROM orders WHERE item = $1 ORDER BY id", item),
				db.GetContext(ctx, &last, "SELECT * FROM orders WHERE item = $1 ORDER BY id DESC", item))
			if err == nil && (len(all) != 3 || all[2] != last) {
				err = fmt.Errorf("read back %v and %v", all, last)
			}
			return err
		})
	})
}

// A Basket is saved with its association, in GORM's own transaction.
type Basket struct {
	ID      int64
	Code    string `gorm:"unique"`
	OrderID int64
	Order   Order
}

func gormOn(db *sql.DB, cfg *gorm.Config) (*gorm.DB, error) {
	return gorm.Open(postgres.New(postgres.Config{Conn: idemsql.NewDB(db)}), cfg)
}

func TestGORMJoins(t *testing.T) {
	onEachDriver(t, func(s sqlService) {
		for _, prepare := range []bool{false, true} {
			db, err := gormOn(s.db, &gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
			testdb.Must(s, err)
			testdb.Must(s, db.Migrator().DropTable(&Basket{}))
			testdb.Must(s, db.Migrator().CreateTable(&Basket{}))

			s.check(1, func(ctx context.Context) error {
				db, basket := db.WithContext(ctx), Basket{Code: testdb.Name(), Order: Order{Item: "tea"}}
				if err := db.Create(&basket).Error; err != nil {
					return err
				}
				// A write that fails undoes its own transaction, and no more.
				testdb.Says(s, db.Create(&Basket{Code: basket.Code, Order: Order{Item: "twin"}}).Error, "duplicate key")
				var found Basket
				err := errors.Join(db.Model(&basket.Order).Update("item", "coffee").Error, db.Preload("Order").First(&found, basket.ID).Error)
				testdb.Equal(s, "basket", found, basket)
				return err
			})
			s.check(3, func(ctx context.Context) error {
				create := func(outcome error) func(*gorm.DB) error {
					return func(tx *gorm.DB) error { return errors.Join(tx.Create(&Order{Item: "tea"}).Error, outcome) }
				}
				testdb.Is(s, db.WithContext(ctx).Transaction(create(errUndo)), errUndo)
				return db.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
					testdb.Is(s, tx.Transaction(create(errUndo)), errUndo)
					// The last is a repository that was not handed tx.
					return errors.Join(create(nil)(tx), tx.Transaction(create(nil)), create(nil)(db.WithContext(ctx)))
				})
			})

			testdb.Says(s, s.verdict(func(context.Context) error {
				return db.Create(&Order{Item: "no context"}).Error
			}), "The handler writes outside it")
		}
	})
}

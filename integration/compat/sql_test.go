package compat

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/lib/pq"
	"github.com/uptrace/bun/driver/pgdriver"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func TestLibPQ(t *testing.T) {
	t.Parallel()
	t.Run("Do", func(t *testing.T) { behaviour.Test(t, behaviour.SQL("postgres")) })
	t.Run("Run", func(t *testing.T) { behaviour.Test(t, behaviour.RunSQL("postgres")) })
	t.Run("DB", func(t *testing.T) { behaviour.TestDB(t, behaviour.SQLService("postgres")) })
	t.Run("steps", func(t *testing.T) { behaviour.TestSteps(t, behaviour.SQLService("postgres")) })
	t.Run("driver", func(t *testing.T) { behaviour.TestDriver(t, "postgres") })
}

func sqlTxOf(tx *gorm.DB) *sql.Tx {
	conn := tx.Statement.ConnPool
	if prepared, ok := conn.(*gorm.PreparedStmtTX); ok {
		conn = prepared.Tx
	}
	sqlTx, _ := conn.(*sql.Tx) // nil outside a transaction, which Do refuses
	return sqlTx
}

func openGORM(t *testing.T, connString string, prepare bool) *gorm.DB {
	db, err := gorm.Open(postgres.New(postgres.Config{Conn: behaviour.OpenSQL(t, "pgx", connString)}),
		&gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
	testdb.Must(t, err)
	return db
}

type gormTx struct{ db *gorm.DB }

func (tx gormTx) Do(ctx context.Context, key pgidem.Key, fingerprint []byte, work behaviour.Work, opts ...pgidem.Option) (pgidem.Result[behaviour.Order], error) {
	return idemsql.Do(ctx, sqlTxOf(tx.db), key, fingerprint,
		func(ctx context.Context, _ *sql.Tx) (behaviour.Order, error) { return work(ctx, tx) }, opts...)
}

func (tx gormTx) Int(ctx context.Context, query string) (n int64, err error) {
	err = tx.db.WithContext(ctx).Raw(query).Scan(&n).Error
	return n, err
}

func (tx gormTx) Commit(context.Context) error   { return tx.db.Commit().Error }
func (tx gormTx) Rollback(context.Context) error { return tx.db.Rollback().Error }

func TestGORM(t *testing.T) {
	t.Parallel()
	behaviour.Test(t, behaviour.Entry{Connect: func(t *testing.T, connString string) behaviour.Begin {
		db := openGORM(t, connString, false)
		return func(ctx context.Context, level pgx.TxIsoLevel) (behaviour.Tx, error) {
			tx := db.WithContext(ctx).Begin(behaviour.SQLOptions(level))
			return gormTx{tx}, tx.Error
		}
	}})
}

type Order struct {
	ID   int64
	Item string
}

func createOrder(ctx context.Context, db *gorm.DB, key pgidem.Key, item string) (res pgidem.Result[Order], err error) {
	err = db.WithContext(ctx).Transaction(func(tx *gorm.DB) (err error) {
		res, err = idemsql.Do(ctx, sqlTxOf(tx), key, []byte(item), func(context.Context, *sql.Tx) (Order, error) {
			order := Order{Item: item}
			err := tx.Create(&order).Error
			return order, err
		})
		return err
	})
	return res, err
}

func TestGORMRecipe(t *testing.T) {
	t.Parallel()
	for _, prepare := range []bool{false, true} {
		connString := testdb.URL(t)
		db, key := openGORM(t, connString, prepare), pgidem.Key{Value: "k"}
		for _, replayed := range []bool{false, true} {
			res, err := createOrder(t.Context(), db, key, "tea")
			if err != nil || res.Replayed != replayed || res.Value != (Order{1, "tea"}) {
				t.Errorf("got %+v, %v", res, err)
			}
		}
		_, err := createOrder(t.Context(), db, key, "coffee")
		testdb.Equal(t, "mismatch", errors.Is(err, pgidem.ErrMismatch), true)
		testdb.Rows(t, testdb.Connect(t, connString), 1, 1)
	}
}

// bun's driver gives the SQLSTATE through another method than pgx and lib/pq.
func TestBunSerializationFailureIsA503(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	admin := testdb.Connect(t, connString)
	config := admin.Config().ConnConfig
	pool := sql.OpenDB(pgdriver.NewConnector(func(c *pgdriver.Config) {
		c.Network, c.Addr = pgconn.NetworkAddress(config.Host, config.Port)
		c.User, c.Password, c.Database, c.TLSConfig = config.User, config.Password, config.Database, nil
	}))
	t.Cleanup(func() { _ = pool.Close() })
	db, cfg := idemsql.NewDB(pool), sqlConfig
	cfg.Options = []pgidem.Option{pgidem.WithIsolation(pgx.RepeatableRead)}
	idempotent, err := idemhttp.MiddlewareSQL(db, cfg)
	testdb.Must(t, err)

	testdb.Exec(t, admin, "INSERT INTO orders (item) VALUES ('tea')")
	conflict := true
	handler := idempotent(answering(func(ctx context.Context) error {
		if conflict {
			testdb.Exec(t, admin, "UPDATE orders SET item = 'coffee'")
		}
		_, err := db.ExecContext(ctx, "UPDATE orders SET item = 'mate'")
		return err
	}))
	testdb.Equal(t, "status", statusOf(handler, "k"), http.StatusServiceUnavailable)
	conflict = false
	testdb.Equal(t, "the retry's status", statusOf(handler, "k"), http.StatusCreated)
	testdb.Rows(t, admin, 1, 1)
}

//go:build unix

package integration

import (
	"context"
	"crypto/cipher"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

var newFixture = flag.String("new-fixture", "", "also write the rows that this version stores to this new file")

func TestReleasedMigrationsAreUnchanged(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{
		"00001_pgidem.sql": "141fae9decc2e2e1c271b9f3f2acbc4370f8c98d8e6c89e550eb11dce0fb1d80",
		"00002_pgidem.sql": "db1a6f850f97dbba1166856ad00db71f1aed27039d33bfb82a432da14f81834e",
	} {
		text, err := fs.ReadFile(migrations.FS, name)
		testdb.Must(t, err)
		testdb.Equal(t, name, fmt.Sprintf("%x", sha256.Sum256(text)), want)
	}
}

func fixtureCipher(t *testing.T) cipher.AEAD {
	return testdb.AEAD(t, []byte("a key for the fixture, 32 bytes."))
}

// storeEachKind makes one call of each kind that stores a row, with word in its result,
// and returns what each answered.
func storeEachKind(t *testing.T, pool *pgxpool.Pool, word, query string) (answers []string) {
	const twoCenturies = 200 * 365 * 24 * time.Hour
	ttl := pgidem.WithTTL(twoCenturies)

	raw, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "\x00\xffé"}, nil,
		func(context.Context, pgx.Tx) ([]byte, error) { return []byte(word + "\x00\xff"), nil }, ttl)
	answers = append(answers, fmt.Sprintf("%q %v", raw.Value, err))
	type order struct{ Item string }
	for _, c := range []struct {
		value  string
		option pgidem.Option
	}{{"json", ttl}, {"encrypted", pgidem.WithEncryption(fixtureCipher(t))}} {
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Scope: "acme", Operation: "create order", Value: c.value}, []byte("body"),
			func(context.Context, pgx.Tx) (order, error) { return order{word}, nil }, ttl, c.option)
		answers = append(answers, fmt.Sprint(result.Value, err))
	}

	middleware, err := idemhttp.Middleware(pool, idemhttp.Config{
		Scope: idemhttp.SingleTenant, Fingerprint: idemhttp.CanonicalJSON,
		LockOnlyBytes: 100, LockOnlyTTL: twoCenturies, Options: []pgidem.Option{ttl},
		WriteProblem: func(w http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			w.WriteHeader(p.Status)
			fmt.Fprint(w, p.Code)
		},
	})
	testdb.Must(t, err)
	handler := middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/"+word)
		w.Header().Set("Vary", "Accept")
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, word)
		w.Header().Set(http.TrailerPrefix+"Sum", "1")
	}))
	for i, body := range []string{"bytes", `{"b":[1],"a":"x"}`, "--b\r\nX: y\r\n\r\npart\r\n--b--", strings.Repeat("x", 101)} {
		r, w := httptest.NewRequest(http.MethodPost, "/a%2Fb?"+query, strings.NewReader(body)), httptest.NewRecorder()
		r.Header = http.Header{"Idempotency-Key": {fmt.Sprint(i)}, "Content-Type": {"multipart/form-data; boundary=b"}}
		handler.ServeHTTP(w, r)
		answers = append(answers, strings.TrimSpace(fmt.Sprintln(w.Code, w.Header().Get("Location"), w.Header().Get("Vary"), w.Header().Get(http.TrailerPrefix+"Sum"), w.Body)))
	}
	return answers
}

func withCopy(t *testing.T, pool *pgxpool.Pool, path string, flags int, use func(*pgxpool.Conn, *os.File) error) {
	file, err := os.OpenFile(path, flags, 0o644)
	testdb.Must(t, err)
	defer file.Close()
	testdb.Must(t, pool.AcquireFunc(t.Context(), func(conn *pgxpool.Conn) error { return use(conn, file) }))
}

// migrateTo leaves an empty database as the Up of an earlier release would.
func migrateTo(t *testing.T, pool *pgxpool.Pool, version int64) {
	testdb.Exec(t, pool, "CREATE SCHEMA pgidem")
	provider, err := goose.NewProvider(goose.DialectPostgres, stdlib.OpenDBFromPool(pool), migrations.FS, goose.WithTableName("pgidem.goose_db_version"))
	testdb.Must(t, err)
	_, err = provider.UpTo(t.Context(), version)
	testdb.Must(t, errors.Join(err, provider.Close()))
}

func writeFixture(t *testing.T, pool *pgxpool.Pool) {
	withCopy(t, pool, *newFixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, func(conn *pgxpool.Conn, file *os.File) error {
		_, err := conn.Conn().PgConn().CopyTo(t.Context(), file, "COPY pgidem.keys TO STDOUT (FORMAT csv, HEADER)")
		return err
	})
}

// loadFixture returns a database that has had those rows at that version of the schema, and has been migrated since.
func loadFixture(t *testing.T, path string, version int64) *pgxpool.Pool {
	pool := testdb.Connect(t, testdb.EmptyURL(t))
	migrateTo(t, pool, version)
	withCopy(t, pool, path, os.O_RDONLY, func(conn *pgxpool.Conn, file *os.File) error {
		_, err := conn.Conn().PgConn().CopyFrom(t.Context(), file, "COPY pgidem.keys FROM STDIN (FORMAT csv, HEADER)")
		return err
	})
	testdb.Must(t, migrations.Up(t.Context(), pool))
	return pool
}

// A fixture is never edited or written again: every later version must replay it.
func TestReleasedRowsReplay(t *testing.T) {
	t.Parallel()
	if *newFixture != "" {
		pool := testdb.New(t)
		storeEachKind(t, pool, "stored", "z=1&a=2")
		writeFixture(t, pool)
	}

	for path, version := range map[string]int64{"testdata/rows_v1.csv": 1, "testdata/rows_v2.csv": 2, "testdata/rows_v3.csv": 2} {
		pool := loadFixture(t, path, version)
		const response, reused, inFlight = "201 /stored Accept 1 stored", "409    idempotency_key_reused", "409    idempotency_key_in_flight"
		testdb.Equal(t, path, storeEachKind(t, pool, "ran again", "z=1&a=2"), []string{
			`"stored\x00\xff" <nil>`, "{stored} <nil>", "{stored} <nil>", response, response, response, inFlight,
		})
		testdb.Equal(t, path+", other requests", storeEachKind(t, pool, "ran again", "z=2")[3:], []string{reused, reused, reused, inFlight})
	}
}

//go:build unix

package integration

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
)

// A pair is two databases of one cluster, for logical replication.
type pair struct {
	*testing.T
	name, source          string
	publisher, subscriber *pgxpool.Pool
}

// newPairs starts a cluster, and returns what makes a pair of empty databases in it.
func newPairs(t *testing.T) func(*testing.T) pair {
	t.Helper()
	cluster := newEmptyCluster(t, "fsync = off", "wal_level = logical", "wal_retrieve_retry_interval = 50ms",
		"max_worker_processes = 40", "max_logical_replication_workers = 30", "max_replication_slots = 30", "max_wal_senders = 30")
	admin := testdb.Connect(t, cluster.URL())
	return func(t *testing.T) pair {
		t.Helper()
		name := testdb.Name()
		testdb.Exec(t, admin, "CREATE DATABASE "+name)
		testdb.Exec(t, admin, "CREATE DATABASE "+name+"_copy")
		source := testdb.WithParam(cluster.URL(), "dbname", name)
		return pair{t, name, source, testdb.Connect(t, source), testdb.Connect(t, testdb.WithParam(source, "dbname", name+"_copy"))}
	}
}

func (p pair) subscriberFirst() []*pgxpool.Pool { return []*pgxpool.Pool{p.subscriber, p.publisher} }

// subscribe publishes tables, and a table of the user's, and returns once they have been copied.
func (p pair) subscribe(tables string) {
	p.Helper()
	for _, pool := range p.subscriberFirst() {
		testdb.Exec(p, pool, "CREATE TABLE marks (id serial PRIMARY KEY)")
	}
	testdb.Exec(p, p.publisher, "CREATE PUBLICATION p FOR "+tables)
	// In one cluster, a subscription that makes its own slot waits for itself.
	testdb.Exec(p, p.publisher, "SELECT pg_create_logical_replication_slot($1, 'pgoutput')", p.name)
	testdb.Exec(p, p.subscriber, fmt.Sprintf("CREATE SUBSCRIPTION %s CONNECTION '%s' PUBLICATION p WITH (create_slot = false)", p.name, p.source))
	p.goesOn()
}

// goesOn waits until every table has been copied, and the subscriber has all that was published.
func (p pair) goesOn() {
	p.Helper()
	mark := testdb.Value[int](p, p.publisher, "INSERT INTO marks DEFAULT VALUES RETURNING id")
	testdb.Eventually(p, "replication has caught up", func() bool {
		return testdb.Value[bool](p, p.subscriber, `SELECT EXISTS (SELECT FROM marks WHERE id = $1)
			AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r'))`, mark)
	})
}

func (p pair) up(pool *pgxpool.Pool) { p.Helper(); testdb.Must(p, migrations.Up(p.Context(), pool)) }

// goose works on Up's version table, as the Up of schema 1 did.
func (p pair) goose(pool *pgxpool.Pool) *goose.Provider {
	p.Helper()
	testdb.Exec(p, pool, "CREATE SCHEMA IF NOT EXISTS pgidem")
	provider, err := goose.NewProvider(goose.DialectPostgres, stdlib.OpenDBFromPool(pool), migrations.FS, goose.WithTableName("pgidem.goose_db_version"))
	testdb.Must(p, err)
	p.Cleanup(func() { _ = provider.Close() })
	return provider
}

// atSchema1 gives the subscriber empty tables, as pg_dump --schema-only does.
func (p pair) atSchema1(tables string) {
	p.Helper()
	for _, pool := range p.subscriberFirst() {
		_, err := p.goose(pool).UpTo(p.Context(), 1)
		testdb.Must(p, err)
	}
	testdb.Exec(p, p.subscriber, "TRUNCATE pgidem.goose_db_version RESTART IDENTITY")
	p.subscribe(tables)
}

// eachKnowsItsVersion fails unless goose would go down by the right file on either side.
func (p pair) eachKnowsItsVersion() {
	p.Helper()
	p.goesOn()
	for _, pool := range p.subscriberFirst() {
		recorded, err := p.goose(pool).GetDBVersion(p.Context())
		testdb.Must(p, err)
		testdb.Equal(p, "the recorded version", recorded, testdb.Value[int64](p, pool, "SELECT pgidem.schema_version()"))
	}
}

func TestMigratingUnderLogicalReplication(t *testing.T) {
	t.Parallel()
	newPair := newPairs(t)
	upgrade := func(p pair) {
		for _, pool := range p.subscriberFirst() {
			p.up(pool)
			p.eachKnowsItsVersion()
		}
	}
	for name, scenario := range map[string]func(pair){
		"an upgrade, back and again": func(p pair) {
			p.atSchema1("ALL TABLES")
			upgrade(p)
			for _, pool := range []*pgxpool.Pool{p.publisher, p.subscriber} {
				_, err := p.goose(pool).Down(p.Context())
				testdb.Must(p, err)
				p.eachKnowsItsVersion()
			}
			upgrade(p)
		},
		"listed tables": func(p pair) {
			p.atSchema1("TABLE marks, pgidem.keys, pgidem.goose_db_version")
			upgrade(p)
		},
		"an install on both, then a subscription": func(p pair) {
			p.up(p.subscriber)
			p.up(p.publisher)
			p.subscribe("ALL TABLES")
			p.eachKnowsItsVersion()
		},
		"a subscription, then an install on both": func(p pair) {
			p.subscribe("ALL TABLES")
			p.up(p.subscriber)
			p.up(p.publisher)
			testdb.Exec(p, p.subscriber, "ALTER SUBSCRIPTION "+p.name+" REFRESH PUBLICATION")
			p.eachKnowsItsVersion()
		},
		"replication that has stopped on a version": func(p pair) {
			p.atSchema1("ALL TABLES")
			testdb.Exec(p, p.subscriber, "SELECT setval('pgidem.goose_db_version_id_seq', 2)")
			for _, pool := range p.subscriberFirst() {
				_, err := p.goose(pool).Up(p.Context())
				testdb.Must(p, err)
			}
			p.up(p.subscriber)
			p.eachKnowsItsVersion()
		},
		"psql on the subscriber, whose service calls Up and does not own the schema": func(p pair) {
			p.atSchema1("ALL TABLES")
			testdb.Exec(p, p.subscriber, testdb.File(p, "migrations/plain/00002_pgidem.up.sql"))
			app := testdb.Name()
			testdb.Exec(p, p.subscriber, fmt.Sprintf(`CREATE ROLE %[1]s; GRANT USAGE ON SCHEMA pgidem TO %[1]s;
				GRANT ALL ON ALL TABLES IN SCHEMA pgidem TO %[1]s`, app))
			p.up(testdb.Connect(p, p.subscriber.Config().ConnString(), testdb.Setting("role", app)))
			_, err := p.goose(p.publisher).Up(p.Context())
			testdb.Must(p, err)
			p.eachKnowsItsVersion()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario(newPair(t))
		})
	}
}

func TestPartitioningUnderLogicalReplication(t *testing.T) {
	t.Parallel()
	newPair := newPairs(t)
	for _, tables := range []string{"TABLE marks, pgidem.keys", "ALL TABLES"} {
		p := newPair(t)
		for _, pool := range p.subscriberFirst() {
			testdb.Must(t, testdb.Prepare(t.Context(), pool.Config().ConnString()))
		}
		p.subscribe(tables)
		for n := range int64(10) {
			if n == 5 {
				partition(t, p.publisher)
			}
			_, err := orderInOwnScope(t.Context(), p.publisher, n)
			testdb.Must(t, err)
		}
		testdb.Exec(t, p.publisher, "DELETE FROM pgidem.keys WHERE scope = '0'")
		p.goesOn()
		const rows = "SELECT string_agg(k::text, ' ' ORDER BY scope) FROM pgidem.keys k"
		testdb.Equal(t, "keys", testdb.Value[string](t, p.subscriber, rows), testdb.Value[string](t, p.publisher, rows))
	}
}

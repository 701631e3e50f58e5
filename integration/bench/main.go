// Bench measures pgidem against a plain transaction and against the usual designs, on a
// Postgres of its own with fsync on. It prints Markdown. See docs/performance.md.
package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/pprof"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/testdb"
)

var (
	parts   = flag.String("parts", "compare,costs,sealing,overload,burst,memory,steps,savepoints,batch,scale,plan,soak", "the measurements to make")
	rounds  = flag.Int("rounds", 30, "how many samples each median is of")
	sample  = flag.Duration("sample", 100*time.Millisecond, "the length of one sample; short ones keep a noisy machine from favouring a design")
	clients = flag.String("clients", "1,8,64", "compare: the numbers of clients")
	spare   = flag.Int("spare", 0, "compare: how many connections the pool has beyond one for each client")
	delays  = flag.String("delays", "0s,1ms", "compare, overload: what to add to each round trip")
	only    = flag.String("designs", "", "compare, costs: a regular expression for the designs to run")
	chart   = flag.String("chart", "", "compare: the SVG file to draw")
	batches = flag.String("batches", "100,1000,10000", "batch: the numbers of keys at which to measure the cost of each")
	prefill = flag.Int("prefill", 50_000, "compare, batch: the rows that each table starts with")
	seed    = flag.Uint64("seed", 1, "compare: decides the order of the designs in each round")
	mode    = flag.String("mode", "cache_statement", "pgx's query mode: cache_statement, cache_describe, describe_exec, exec or simple_protocol")
	crowds  = flag.String("crowds", "1,10", "memory: what to multiply the numbers of clients by")
	rows    = flag.Int("rows", 1_000_000, "scale: the smaller table; the larger is ten times that")
	soak    = flag.Duration("soak", 10*time.Minute, "soak: how long")
	profile = flag.String("cpuprofile", "", "the file for a CPU profile of this process")

	chosenWorkloads = flag.String("workloads", "small,five@8,4kb@8",
		"compare: small is one INSERT and 300 bytes, five is five statements, 4kb and 1mb are JSON; @n replaces -clients; costs and the chart take the first")
)

// The rest are Postgres's defaults. The buffers hold the larger table's indexes.
var settings = []string{"shared_buffers = 2GB", "max_wal_size = 8GB"}

func main() {
	serveIfAsked()
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// bench is the database under test.
type bench struct {
	url   string
	admin *pgxpool.Pool
	// onLibPQ is the pool of the designs that are running on lib/pq.
	onLibPQ *sql.DB
}

func run(ctx context.Context) error {
	if *rounds < 1 || *sample <= 0 || *rows < 1 || *prefill < 1 || *soak <= 0 {
		return errors.New("-rounds, -sample, -rows, -prefill and -soak must be positive")
	}
	if *spare < 0 {
		return errors.New("-spare must not be negative")
	}
	bin, err := devdb.Binaries()
	if err != nil {
		return err
	}
	cluster, err := devdb.NewCluster(ctx, bin, settings...)
	if err != nil {
		return err
	}
	defer cluster.Close()
	b := &bench{url: cluster.URL()}
	if err := testdb.Prepare(ctx, b.url); err != nil {
		return err
	}
	if b.admin, err = pgxpool.New(ctx, b.url); err != nil {
		return err
	}
	defer b.admin.Close()
	if err := errors.Join(b.exec(ctx, baselineSchema, linesSchema), b.installRelease(ctx)); err != nil {
		return err
	}
	version, err := value[string](ctx, b, "SELECT current_setting('server_version') || ', fsync ' || current_setting('fsync')")
	if err != nil {
		return err
	}
	fmt.Printf("PostgreSQL %s; %s; pgx in %s; %d CPUs; medians of %d samples of %v\n", version, runtime.Version(), *mode, runtime.NumCPU(), *rounds, *sample)

	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	for name := range strings.SplitSeq(*parts, ",") {
		part := map[string]func(context.Context) error{
			"compare": b.compare, "costs": b.costs, "sealing": b.sealing, "overload": b.overload, "burst": b.burst, "memory": b.memory,
			"steps": b.steps, "savepoints": b.savepoints, "batch": b.batch, "scale": b.scale, "plan": b.plan, "soak": b.soak,
		}[name]
		if part == nil {
			return fmt.Errorf("-parts: there is no %q", name)
		}
		if err := part(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// exec runs each statement in a transaction of its own.
func (b *bench) exec(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := b.admin.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}

// numbers parses a flag's list of positive numbers.
func numbers(what, list string) (all []int, err error) {
	for text := range strings.SplitSeq(list, ",") {
		n, err := strconv.Atoi(text)
		if err != nil || n < 1 {
			return nil, fmt.Errorf("%s: %q is not a positive number", what, text)
		}
		all = append(all, n)
	}
	return all, nil
}

func delayList() (all []time.Duration, err error) {
	for text := range strings.SplitSeq(*delays, ",") {
		delay, err := time.ParseDuration(text)
		if err != nil || delay < 0 {
			return nil, fmt.Errorf("-delays: %q is not a length of time", text)
		}
		all = append(all, delay)
	}
	return all, nil
}

func value[T any](ctx context.Context, b *bench, sql string, args ...any) (v T, err error) {
	err = b.admin.QueryRow(ctx, sql, args...).Scan(&v)
	return v, err
}

// table prints the head of a Markdown table, whose columns are separated by bars.
func table(title, columns string) {
	fmt.Printf("\n### %s\n\n| %s |\n|%s\n", title, columns, strings.Repeat("---|", strings.Count(columns, "|")+1))
}

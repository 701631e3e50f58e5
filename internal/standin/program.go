// Package standin judges the stand-ins for a pool. It generates small programs of the kind
// written for a pool, and runs each on the pool, on the stand-in, and on the stand-in inside
// an attempt. All three must agree, unless the attempt fails, with nothing kept, for a stated
// limit that the program touches.
//
//	PGIDEM_PROGRAMS  how many programs to run on each driver
//	PGIDEM_SEED      the seed of the first; each of the others has the next number
//	PGIDEM_WORKERS   how many run at once
//	PGIDEM_TALLY     if set, a fault does not stop the run, and one of each kind is shown
//	PGIDEM_RECORD    a file for each seed and its verdict, to compare two versions of the library
package standin

import (
	"errors"
	"fmt"
	"strings"
)

// Rows are in lanes. Each run has lanes of its own, so all runs can share the table.
const schema = `CREATE TABLE cells (lane bigint NOT NULL, n bigint NOT NULL CHECK (n >= 0));
	CREATE INDEX ON cells (lane);
	CREATE FUNCTION add_cell(bigint, bigint) RETURNS bigint LANGUAGE sql AS 'INSERT INTO cells VALUES ($1, $2) RETURNING n'`

const (
	lanesPerRun = 1000
	// sharedLane has one row, to which any goroutine may add under a row lock.
	sharedLane = lanesPerRun - 1
)

// A statement takes a lane and a number, and returns rows of one number and the others.
type statement struct {
	name          string
	writes, fails bool
	// notifies and sets are what a rollback undoes although a read-only transaction allows it.
	notifies, sets bool
	sql            string
}

// others are the columns by which a row that was read into memory is told from the real one.
const others = ", NULL::text, ''::text"

// scanRow returns the number of a row, or an error if the others are not as they were sent.
func scanRow(scan func(...any) error) (n int64, err error) {
	var null, empty *string
	if err = scan(&n, &null, &empty); err == nil && (null != nil || empty == nil || *empty != "") {
		err = errors.New("the other columns have changed")
	}
	return n, err
}

var (
	reads = []statement{
		{name: "read", sql: "SELECT g * $2::bigint + (SELECT coalesce(sum(n), 0)::bigint FROM cells WHERE lane = $1)" + others + " FROM generate_series(1, 3) g"},
		{name: "read in a CTE", sql: "/* INSERT */ WITH c AS (SELECT n FROM cells WHERE lane = $1) SELECT n + $2" + others + " FROM c ORDER BY 1"},
	}
	writes = []statement{
		{name: "insert", writes: true, sql: "INSERT INTO cells VALUES ($1, $2), ($1, $2) RETURNING n" + others},
		{name: "update", writes: true, sql: "UPDATE cells SET n = n + $2 WHERE lane = $1 RETURNING $2::bigint" + others},
		{name: "delete", writes: true, sql: "DELETE FROM cells WHERE lane = $1 AND n < $2 RETURNING $2" + others},
		{name: "row lock", writes: true, sql: "SELECT n + $2" + others + " FROM cells WHERE lane = $1 ORDER BY n FOR UPDATE"},
		{name: "write in a function", writes: true, sql: "SELECT add_cell($1, $2)" + others + " FROM generate_series(1, 2)"},
		{name: "write in a CTE", writes: true, sql: "WITH c AS (INSERT INTO cells VALUES ($1, $2) RETURNING n) SELECT n" + others + " FROM c"},
		{name: "write behind a comment", writes: true, sql: "/* a */ INSERT INTO cells /* b */ SELECT $1, $2 RETURNING n" + others},
	}
	notification = statement{name: "notification", notifies: true, sql: "SELECT $2::bigint" + others + " FROM pg_notify('cells', $1::bigint || ' ' || $2::bigint)"}
	setLocal     = statement{name: "local setting", sets: true, sql: "SELECT set_config('app.n', $2::bigint::text, true)::bigint" + others + " WHERE $1::bigint > 0"}
	showLocal    = statement{name: "read of that setting", sql: "SELECT concat('0', current_setting('app.n', true))::bigint" + others + " WHERE $1::bigint > -$2::bigint"}

	violation  = statement{name: "violation", writes: true, fails: true, sql: "INSERT INTO cells VALUES ($1, $2), ($1, -1) RETURNING n" + others}
	lateError  = statement{name: "error in the third row", fails: true, sql: "SELECT $2::bigint / (3 - g)" + others + " FROM generate_series(1, 3) g WHERE $1::bigint > 0"}
	parseError = statement{name: "unknown column", fails: true, sql: "SELECT missing + $2 FROM cells WHERE lane = $1"}
	failures   = []statement{violation, lateError, parseError}

	// A copy has no SQL here, since each driver spells it in its own way.
	goodRows = statement{name: "good rows", writes: true}
	badRows  = statement{name: "bad rows", writes: true, fails: true}
)

type verb string

const (
	exec      verb = "exec"
	queryRow  verb = "query row"
	prepared  verb = "prepared"
	loop      verb = "loop over rows"
	peek      verb = "loop that breaks"
	abandon   verb = "rows left open"
	batch     verb = "batch"
	callbacks verb = "batch with callbacks"
	copyIn    verb = "copy"
	copyRows  verb = "copy from open rows"

	afterCommit verb = "AfterCommit"
	// Each of these is a whole transaction.
	credit   verb = "add to the shared row"
	handOver verb = "begin, and have a goroutine add to the shared row"
	isolated verb = "check the isolation level"

	begin     verb = "begin"
	readOnly  verb = "begin read-only"
	nest      verb = "tx.Begin"
	savepoint verb = "SAVEPOINT"

	// These end what their session began last.
	commit   verb = "commit"
	rollback verb = "rollback"
	cancel   verb = "cancel BeginTx's context"
	forget   verb = "never RELEASE" // as GORM does

	spawn      verb = "go, and wait before returning"
	race       verb = "go, racing with the return"
	afterwards verb = "go, after the return"
)

// A session is the DB, fn's transaction, or a transaction begun on the DB.
type session int

const (
	db session = iota
	own
)

func (s session) String() string {
	if s > own {
		return fmt.Sprintf("tx%d", s-own)
	}
	return [...]string{"db", "own"}[s]
}

type step struct {
	// id numbers the steps of a program. It is also the statements' second argument.
	id         int
	verb       verb
	on         session
	lane       int
	statements []statement
	// body is what a goroutine does, or what is done while rows, a batch or a copy are open.
	body []step
	// ends is the step that began what this one ends. within are the steps that began what is open at an afterCommit.
	ends   int
	within []step
}

// A way is how an attempt is made.
type way string

const (
	byRun        way = "Run"
	byMiddleware way = "the middleware"
	byDo         way = "Do in a transaction of the stand-in's"
)

type program struct {
	way   way
	steps []step
	// usesOwn says that it uses fn's transaction. Outside an attempt, that is one around the program.
	usesOwn bool
	// fails says that fn returns an error, and repeatable that the attempt is at REPEATABLE READ.
	fails, repeatable bool

	lastID      int
	lastSession session
	// unfinished began the transactions that fn leaves open.
	unfinished []step
}

func walk(steps []step, depth int, visit func(s step, depth int)) {
	for _, s := range steps {
		visit(s, depth)
		walk(s.body, depth+1, visit)
	}
}

func (p program) has(match func(step) bool) (found bool) {
	walk(p.steps, 0, func(s step, _ int) { found = found || match(s) })
	return found
}

// listing shows the program, and under each step what it gave in two runs.
func (p program) listing(want, got outcome) string {
	var text strings.Builder
	walk(p.steps, 0, func(s step, depth int) {
		line, mark := fmt.Sprintf("%s%v: %s", strings.Repeat("    ", depth), s.on, s.verb), " "
		for _, statement := range s.statements {
			line += fmt.Sprintf(" <%s, lane %d>", statement.name, s.lane)
		}
		if !want.trace[s.id].same(got.trace[s.id]) {
			mark = "!"
		}
		fmt.Fprintf(&text, "%s %2d %-70s pool: %-18s stand-in: %s %s\n", mark, s.id, line,
			want.trace[s.id].gave, got.trace[s.id].gave, got.trace[s.id].detail)
	})
	fmt.Fprintf(&text, "kept on the pool:     %s\nkept on the stand-in: %s\nfunctions that ran: %v\nerror: %v", want.kept, got.kept, got.ran, got.err)
	return text.String()
}

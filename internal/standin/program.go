// Package standin judges the stand-ins for a pool. It generates small programs of the kind
// written for a pool, and runs each on the pool, on the stand-in, and on the stand-in inside
// an attempt. All three must agree, unless the attempt fails, with nothing kept, for a stated
// limit that the program touches.
//
//	PGIDEM_PROGRAMS  how many programs to run on each driver
//	PGIDEM_SEED      the seed of the first; each of the others has the next number
//	PGIDEM_WORKERS   how many run at once
//	PGIDEM_TALLY     if set, a fault does not stop the run, and one of each kind is shown
package standin

import (
	"fmt"
	"strings"
)

// Rows are in lanes. Each run has lanes of its own, so all runs can share the table.
const schema = `CREATE TABLE cells (lane bigint NOT NULL, n bigint NOT NULL CHECK (n >= 0));
	CREATE INDEX ON cells (lane);
	CREATE FUNCTION add_cell(bigint, bigint) RETURNS bigint LANGUAGE sql AS 'INSERT INTO cells VALUES ($1, $2) RETURNING n'`

const lanesPerRun = 1000

// A statement takes a lane and a number, and returns rows of one number.
type statement struct {
	name          string
	writes, fails bool
	sql           string
}

var (
	reads = []statement{
		{name: "read", sql: "SELECT g * $2::bigint + (SELECT coalesce(sum(n), 0)::bigint FROM cells WHERE lane = $1) FROM generate_series(1, 3) g"},
		{name: "read in a CTE", sql: "/* INSERT */ WITH c AS (SELECT n FROM cells WHERE lane = $1) SELECT n + $2 FROM c ORDER BY 1"},
	}
	writes = []statement{
		{name: "insert", writes: true, sql: "INSERT INTO cells VALUES ($1, $2), ($1, $2) RETURNING n"},
		{name: "update", writes: true, sql: "UPDATE cells SET n = n + $2 WHERE lane = $1 RETURNING $2::bigint"},
		{name: "delete", writes: true, sql: "DELETE FROM cells WHERE lane = $1 AND n < $2 RETURNING $2"},
		{name: "row lock", writes: true, sql: "SELECT n + $2 FROM cells WHERE lane = $1 ORDER BY n FOR UPDATE"},
		{name: "write in a function", writes: true, sql: "SELECT add_cell($1, $2) FROM generate_series(1, 2)"},
		{name: "write in a CTE", writes: true, sql: "WITH c AS (INSERT INTO cells VALUES ($1, $2) RETURNING n) SELECT n FROM c"},
		{name: "write behind a comment", writes: true, sql: "/* a */ INSERT INTO cells /* b */ SELECT $1, $2 RETURNING n"},
	}
	violation  = statement{name: "violation", writes: true, fails: true, sql: "INSERT INTO cells VALUES ($1, $2), ($1, -1) RETURNING n"}
	lateError  = statement{name: "error in the third row", fails: true, sql: "SELECT $2::bigint / (3 - g) FROM generate_series(1, 3) g WHERE $1::bigint > 0"}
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
	usesOwn     bool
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
	fmt.Fprintf(&text, "rows on the pool:     %s\nrows on the stand-in: %s\nerror: %v", want.rows, got.rows, got.err)
	return text.String()
}

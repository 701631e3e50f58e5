package standin

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

// enough programs make the shares that checkCoverage asks for.
const enough = 300

func setting(t *testing.T, name string, standard uint64) uint64 {
	if os.Getenv(name) == "" {
		return standard
	}
	n, err := strconv.ParseUint(os.Getenv(name), 10, 64)
	testdb.Must(t, err)
	return n
}

// Test judges the stand-in for d's pool.
func Test(t *testing.T, d Driver) {
	programs := uint64(enough)
	if os.Getenv("PGIDEM_SLOW") != "" {
		programs *= 4
	}
	programs, first := setting(t, "PGIDEM_PROGRAMS", programs), setting(t, "PGIDEM_SEED", 1)
	// The table has few live rows and many dead ones, which would mislead the planner.
	connString := testdb.WithParam(testdb.WithParam(testdb.URL(t), "enable_seqscan", "off"), "jit", "off")
	j := &judge{Driver: d, admin: testdb.Connect(t, connString), listener: listen(t, connString)}
	testdb.Exec(t, j.admin, schema)

	var taken atomic.Uint64
	var workers sync.WaitGroup
	counts, goOn := &tally{verdicts: map[string]int{}, covered: map[string]int{}}, os.Getenv("PGIDEM_TALLY") != ""
	// serve judges programs on one pool until a fault, which may have spoilt that pool.
	serve := func() (more bool) {
		s, err := d.open(connString)
		if err != nil {
			t.Error(err)
			return false
		}
		for i := taken.Add(1) - 1; i < programs && (goOn || !t.Failed()); i = taken.Add(1) - 1 {
			p := generate(first+i, d)
			v := j.try(s, p)
			if isNew := counts.add(first+i, p, v); v.listing != "" {
				if isNew {
					t.Errorf("%s\nPGIDEM_SEED=%d PGIDEM_PROGRAMS=1, %s", v.kind, first+i, v.listing)
				}
				go s.close() // which waits for what has hung
				return goOn
			}
		}
		t.Cleanup(s.close) // not yet, since that would end what it has left open
		return false
	}
	for range setting(t, "PGIDEM_WORKERS", 8) {
		workers.Go(func() {
			for more := true; more; {
				more = serve()
			}
		})
	}
	workers.Wait()
	t.Logf("verdicts:\n%slimit-free programs with:\n%s", table(counts.verdicts), table(counts.covered))
	if file := os.Getenv("PGIDEM_RECORD"); file != "" {
		testdb.Must(t, os.WriteFile(file, counts.record, 0o644))
	}
	if t.Failed() {
		return
	}
	testdb.Equal(t, "keys", testdb.Value[int64](t, j.admin, "SELECT count(*) FROM pgidem.keys"), j.successes.Load())
	testdb.Eventually(t, "no transaction or lock is left", func() bool {
		return testdb.Value[bool](t, j.admin, `SELECT count(*) = 0 FROM pg_stat_activity
			WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()
			AND (state <> 'idle' OR pid IN (SELECT pid FROM pg_locks))`)
	})
	if programs >= enough {
		counts.checkCoverage(t, d, int(programs))
	}
}

type tally struct {
	mu       sync.Mutex
	verdicts map[string]int
	// covered counts the limit-free programs that have each feature. Only they must agree.
	covered   map[string]int
	limitFree int
	// record has a line for each program.
	record []byte
}

const (
	inLoop = "a step among open results"
	beside = "a statement beside a transaction"
)

// add reports whether v is the first of its kind.
func (c *tally) add(seed uint64, p program, v verdict) bool {
	features := map[string]bool{string(p.way): true}
	open := 0
	walk(p.steps, 0, func(s step, _ int) {
		features[string(s.verb)] = true
		for _, statement := range s.statements {
			features[statement.name] = true
		}
		switch s.verb {
		case begin, readOnly, nest, savepoint:
			open++
		case commit, rollback, cancel, forget:
			open--
		default:
		}
		sends := len(s.statements) > 0
		for feature, has := range map[string]bool{inLoop: sends && len(s.body) > 0, beside: sends && s.on == db && open > 0, own.String(): s.on == own} {
			if has {
				features[feature] = true
			}
		}
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	if v.limitFree {
		c.limitFree++
		for feature := range features {
			c.covered[feature]++
		}
	}
	c.record = fmt.Appendln(c.record, seed, v.kind)
	c.verdicts[v.kind]++
	return c.verdicts[v.kind] == 1
}

// checkCoverage keeps failing aloud from becoming the way to pass.
func (c *tally) checkCoverage(t *testing.T, d Driver, programs int) {
	if c.limitFree < programs*2/5 {
		t.Errorf("only %d of %d programs touch no limit", c.limitFree, programs)
	}
	wanted := []string{string(byRun), string(byMiddleware), string(byDo), inLoop, beside, own.String()}
	verbs := slices.Concat(d.sendsInTx, d.nestings, []verb{begin, readOnly, commit, rollback, forget, spawn, race, afterwards, afterCommit, credit, isolated})
	if d.cancels {
		verbs = append(verbs, cancel)
	}
	for _, v := range verbs {
		wanted = append(wanted, string(v))
	}
	for _, s := range slices.Concat(reads, writes, failures, []statement{notification, setLocal, showLocal}) {
		wanted = append(wanted, s.name)
	}
	for _, feature := range wanted {
		if c.covered[feature] < programs/200 {
			t.Errorf("only %d of %d programs have %q and touch no limit", c.covered[feature], programs, feature)
		}
	}
}

func table(counts map[string]int) string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&text, "%7d  %s\n", counts[name], name)
	}
	return text.String()
}

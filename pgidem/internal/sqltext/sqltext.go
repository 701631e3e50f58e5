// Package sqltext finds the few things in SQL that mean something else inside an attempt than on a
// pool. It sees only the text, and so nothing that a function or a trigger does.
package sqltext

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"
)

// Effects are what one or more statements do.
type Effects struct {
	// Statements is how many there are.
	Statements int
	// Refusal, if set, is why an attempt cannot send them.
	Refusal error
	// Writes is true of a command that changes rows, and Notifies of one that sends a notification at the commit.
	Writes, Notifies bool
	// MissedByLocks is true if a rollback would undo something for which Postgres takes no lock. SetsSession is one such case.
	MissedByLocks, SetsSession bool
	// Settings and Tables last until the transaction ends. The name of a setting is empty if it cannot be told.
	Settings, Tables []string
	Savepoints       []Savepoint
	// SetsConstraints is true of SET CONSTRAINTS, which also lasts until the transaction ends.
	SetsConstraints bool
}

// A Savepoint is a command that makes, releases or rolls back to one.
type Savepoint struct {
	Verb Verb
	Name string
}

// A Verb is what a command does with its savepoint.
type Verb int

// The verbs.
const (
	Make Verb = iota
	Release
	RollBackTo
)

var (
	errTransaction = errors.New("pgidem: an attempt is one transaction, so it cannot send BEGIN, COMMIT or ROLLBACK as text; " +
		"call Begin on a DB, and Commit or Rollback on what that returns")
	errSessionLock = errors.New("pgidem: a session's advisory lock would be unlocked before the attempt commits; " +
		"take pg_advisory_xact_lock inside Begin")
	errDeleteRows = errors.New("pgidem: inside an attempt, ON COMMIT DELETE ROWS would keep rows from one transaction for the next; " +
		"use ON COMMIT DROP")
)

// A match has the words after one for which there is a rule.
type match struct {
	*Effects
	after []string
	args  []any
}

// commands has the rules for the first word of a statement, and functions those for a word before a parenthesis.
var (
	commands = map[string]func(match){
		"begin": refuse(errTransaction), "start": refuse(errTransaction), "commit": refuse(errTransaction),
		"end": refuse(errTransaction), "abort": refuse(errTransaction), "prepare": prepare,
		"savepoint": savepoint(Make), "release": savepoint(Release), "rollback": rollBack,
		"notify": notifies, "listen": missedByLocks, "unlisten": missedByLocks, "do": missedByLocks, "reset": missedByLocks,
		"set": set, "create": create,
	}
	functions = map[string]func(match){
		"pg_advisory_lock": refuse(errSessionLock), "pg_advisory_lock_shared": refuse(errSessionLock),
		"pg_try_advisory_lock": refuse(errSessionLock), "pg_try_advisory_lock_shared": refuse(errSessionLock),
		"pg_notify": notifies, "set_config": setConfig,
	}
	writingCommands = []string{"insert", "update", "delete", "merge", "truncate", "copy", "call"}
	// spellings are the settings that SET has a syntax of its own for, by its first word.
	spellings = map[string]string{
		"time": "timezone", "session": "session_authorization", "schema": "search_path", "names": "client_encoding",
		"xml": "xmloption", "transaction": "transaction_read_only",
	}
)

// Add adds the effects of sql, whose parameters are args.
func (e *Effects) Add(sql string, args []any) {
	for words := appendWords(make([]string, 0, 32), sql); len(words) > 0; {
		end := slices.Index(words, ";")
		if end < 0 {
			end = len(words)
		}
		e.addStatement(words[:end], args)
		words = words[min(end+1, len(words)):]
	}
}

func (e *Effects) addStatement(words []string, args []any) {
	for i, word := range words {
		var rule func(match)
		if i == 0 {
			e.Statements++
			rule = commands[word]
		} else if wordAt(words, i+1) == "(" {
			rule = functions[word]
		}
		if rule != nil {
			rule(match{e, words[i+1:], args})
		}
		startsCommand := i == 0 || words[i-1] == "(" || words[i-1] == ")" // as in and after a CTE
		e.Writes = e.Writes || startsCommand && slices.Contains(writingCommands, word)
	}
}

// IsCopy reports whether sql is a COPY, and whether that ends with FROM STDIN and so has no options.
func IsCopy(sql string) (isCopy, plain bool) {
	words := slices.DeleteFunc(appendWords(nil, sql), func(word string) bool { return word == ";" })
	return wordAt(words, 0) == "copy", wordAt(words, len(words)-1) == "stdin"
}

func wordAt(words []string, i int) string {
	if i < 0 || i >= len(words) {
		return ""
	}
	return words[i]
}

func refuse(reason error) func(match) { return func(m match) { m.Refusal = reason } }

func missedByLocks(m match) { m.MissedByLocks = true }
func notifies(m match)      { m.MissedByLocks, m.Notifies = true, true }
func setsSession(m match)   { m.MissedByLocks, m.SetsSession = true, true }

func prepare(m match) {
	if wordAt(m.after, 0) == "transaction" {
		m.Refusal = errTransaction
	}
}

func savepoint(verb Verb) func(match) {
	return func(m match) {
		name := strings.Trim(wordAt(m.after, len(m.after)-1), `"`)
		m.Savepoints = append(m.Savepoints, Savepoint{verb, name})
	}
}

func rollBack(m match) {
	if slices.Contains(m.after, "to") {
		savepoint(RollBackTo)(m)
	} else {
		m.Refusal = errTransaction
	}
}

func set(m match) {
	if wordAt(m.after, 0) == "constraints" {
		m.SetsConstraints = true
	}
	if wordAt(m.after, 0) != "local" {
		setsSession(m)
		return
	}
	name := wordAt(m.after, 1)
	for i := 2; wordAt(m.after, i) == "."; i += 2 {
		name += "." + wordAt(m.after, i+1)
	}
	m.Settings = append(m.Settings, cmp.Or(spellings[name], strings.ReplaceAll(name, `"`, "")))
}

func setConfig(m match) {
	call := arguments(m.after)
	if len(call) != 3 {
		return // Postgres has no such function
	}
	if local := m.constant(call[2]); local == "false" || local == "f" {
		setsSession(m)
	} else {
		m.Settings = append(m.Settings, m.constant(call[0]))
	}
}

// arguments splits the words between a parenthesis and its partner at their commas.
func arguments(words []string) (call [][]string) {
	depth, start := 0, 1
	for i, word := range words {
		switch word {
		case "(", "[":
			depth++
		case ")", "]":
			depth--
		}
		if depth == 0 || depth == 1 && word == "," {
			call, start = append(call, words[start:i]), i+1
		}
		if depth == 0 {
			break
		}
	}
	return call
}

// constant returns the text of a literal or of a parameter, which may have a cast, or else "".
func (m match) constant(words []string) string {
	word := wordAt(words, 0)
	hasCast := len(words) == 4 && words[1] == ":"
	if len(words) != 1 && !hasCast {
		return ""
	}
	if word == "false" || word[0] == '\'' {
		return strings.Trim(word, "'")
	}
	if n, _ := strconv.Atoi(word[1:]); word[0] == '$' && 1 <= n && n <= len(m.args) {
		switch arg := m.args[n-1].(type) {
		case string:
			return arg
		case bool:
			return strconv.FormatBool(arg)
		}
	}
	return ""
}

// create finds CREATE TEMP TABLE [IF NOT EXISTS] [pg_temp.]name ... ON COMMIT.
func create(m match) {
	commit, name := slices.Index(m.after, "commit"), slices.Index(m.after, "table")+1
	if wordAt(m.after, commit-1) != "on" {
		return
	}
	if wordAt(m.after, name) == "if" {
		name += 3
	}
	if wordAt(m.after, name+1) == "." {
		name += 2
	}
	switch wordAt(m.after, commit+1) {
	case "drop":
		m.Tables = append(m.Tables, wordAt(m.after, name))
	case "delete":
		m.Refusal = errDeleteRows
	}
}

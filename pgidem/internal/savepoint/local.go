package savepoint

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// This file ends, at the release of a savepoint, what a real commit would have ended.

// A setting has the value to go back to.
type setting struct{ name, value string }

func (s setting) statement() db.Statement {
	if strings.EqualFold(s.name, "synchronous_commit") { // which is meant for the commit, and that is yet to come
		return db.Statement{SQL: db.RaiseDurability, Args: []any{s.value}}
	}
	return db.Statement{SQL: db.SetLocal, Args: []any{s.name, s.value}}
}

// saveSetting has the release of t restore what the setting is now.
func (t *Savepoint) saveSetting(ctx context.Context, name string) error {
	if slices.ContainsFunc(t.settings, func(s setting) bool { return s.name == name }) {
		return nil
	}
	saved := setting{name: name}
	questions := []db.Statement{{SQL: db.ShowSetting, Args: []any{name}, Dest: []any{&saved.value}}}
	if t.stack.hasTriggers == "" { // on pgx this question takes no round trip here
		questions = append(questions, db.Statement{SQL: db.HasDeferrableTriggers, Dest: []any{&t.stack.hasTriggers}})
	}
	if err := t.Attempt.Send(ctx, questions...); err != nil {
		return err
	}
	t.settings = append(t.settings, saved)
	return nil
}

// Released records the release of t, drops its tables and restores its settings.
func (t *Savepoint) Released(ctx context.Context) error {
	t.stack.top.Store(t.within)
	var ending []db.Statement
	for _, table := range t.tables {
		ending = append(ending, db.Statement{SQL: "DROP TABLE IF EXISTS pg_temp." + table})
	}
	for _, s := range slices.Backward(t.settings) { // a role that was set last may not restore the others
		ending = append(ending, s.statement())
	}
	if len(ending) == 0 {
		return nil
	}
	if err := t.Attempt.Send(ctx, ending...); err != nil {
		return t.Attempt.Fail(fmt.Errorf("pgidem: end the temporary tables and local settings of a transaction: %w", err))
	}
	return nil
}

package savepoint

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/sqltext"
)

// A Statement is one of fn's, or a batch of them.
type Statement struct {
	sqltext.Effects
	// In is the Savepoint that it is sent on. If ViaDB is true, that is the attempt of the DB that sends it.
	In    *Savepoint
	ViaDB bool
	// wrapper is the savepoint around it, if it has one.
	wrapper *Savepoint
}

var (
	errSavepointOnDB  = errors.New("pgidem: a savepoint needs a transaction; call Begin")
	errUnknownSetting = errors.New("pgidem: set_config changes a setting whose name cannot be told, so inside an attempt it would outlast " +
		"its transaction; give the name as a literal, or as a string for a parameter such as $1")
	errCursor   = errors.New("pgidem: inside an attempt a cursor outlasts its transaction, so it cannot be declared again; CLOSE it before Commit")
	errHasBegun = errors.New("pgidem: inside an attempt the transaction has begun already; in place of SET TRANSACTION give the attempt that level " +
		"with WithIsolation, and send a command such as VACUUM under pgidem.Detach")
	errLaterOpen = errors.New("pgidem: a transaction cannot send SET LOCAL or SET CONSTRAINTS, make a temporary table or mix savepoints with other " +
		"statements while a later one is open; end the later one first")
)

// Before sends what has to go before s.
func (s *Statement) Before(ctx context.Context) (err error) {
	defer s.In.stack.MarkSpareUsed()
	beside, hasSavepoints := s.In.stack.Top() != s.In, len(s.Savepoints) > 0
	isLocal := len(s.Settings) > 0 || len(s.Tables) > 0 || s.SetsConstraints
	switch a := s.In.Attempt; {
	case s.Refusal != nil:
		return a.Fail(s.Refusal)
	case hasSavepoints && s.ViaDB:
		return a.Fail(errSavepointOnDB)
	case hasSavepoints && beside && s.Statements > 1, isLocal && !s.ViaDB && s.In.owner.hasLaterOwner():
		return a.Fail(errLaterOpen)
	case hasSavepoints:
		err = s.beforeSavepoints(ctx)
	case beside, isLocal && s.ViaDB:
		s.wrapper = &Savepoint{Attempt: a, kind: wrapper, parent: s.In}
		err = s.wrapper.open(ctx)
	}
	if err == nil && isLocal {
		err = s.saveLocals(ctx)
	}
	return err
}

// saveLocals has local settings, the modes of constraints and temporary tables end with their owner, unless that is a real transaction.
func (s *Statement) saveLocals(ctx context.Context) error {
	owner := s.In.stack.Top().owner
	if owner.parent == nil {
		return nil
	}
	for _, name := range s.Settings {
		if name == "" {
			return owner.Attempt.Fail(errUnknownSetting)
		}
		if err := owner.saveSetting(ctx, name); err != nil {
			s.After(ctx, err)
			return err
		}
	}
	owner.tables = append(owner.tables, s.Tables...)
	if len(s.Settings) > 0 {
		if err := owner.runEarlierTriggers(ctx); err != nil {
			return err
		}
	}
	if s.SetsConstraints && owner.isBeside() {
		return owner.Attempt.Fail(errEarlierOpen)
	}
	owner.setConstraints = owner.setConstraints || s.SetsConstraints
	return nil
}

// named returns the savepoint that t or its parents have made as text, or nil.
func (t *Savepoint) named(name string) *Savepoint {
	for ; t.kind == text; t = t.parent {
		if t.name == name {
			return t
		}
	}
	return nil
}

func (s *Statement) beforeSavepoints(ctx context.Context) error {
	for i, command := range s.Savepoints {
		if slices.Contains(s.Savepoints[:i+1], sqltext.Savepoint{Verb: sqltext.Make, Name: command.Name}) {
			continue
		}
		switch t := s.In.named(command.Name); {
		case t == nil || !t.PrepareEnd(ctx):
			return s.In.Attempt.Fail(ErrOutOfOrder)
		case t.isBeside() && s.Statements > 1:
			return t.Attempt.Fail(errLaterOpen)
		case command.Verb == sqltext.Release:
			t.NoteWrites(ctx)
		}
	}
	return nil
}

// After follows what s has done. err is its error. Whatever goes wrong here fails the attempt.
func (s *Statement) After(ctx context.Context, err error) {
	a := s.In.Attempt
	if owner := s.In.owner; !s.ViaDB {
		owner.hasLocals = owner.hasLocals || len(s.Settings) > 0
		owner.sentWrite = owner.sentWrite || s.Writes
	} else if s.wrapper != nil { // which is the owner of a DB's statement
		s.wrapper.hasLocals = len(s.Settings) > 0
	}
	if fault.SQLState(err) == fault.DuplicateCursor && s.In.owner.kind == begun {
		_ = a.Fail(errCursor)
	}
	if fault.SQLState(err) == fault.InTransaction && (s.ViaDB || s.In.owner.kind == begun) {
		_ = a.Fail(errHasBegun)
	}
	for open := s.In.stack.Top(); open != nil; open = open.within {
		if open == s.wrapper || s.In.isPartOf(open) {
			open.missedByLocks = open.missedByLocks || s.MissedByLocks
		} else if fault.SQLState(err) == fault.ReadOnly && !s.In.owner.readOnly {
			_ = a.Fail(errBesideBroken)
		}
	}
	if len(s.Savepoints) > 0 {
		s.afterSavepoints(ctx, s.In.ExplainAborted(err))
	}
	if s.wrapper != nil {
		s.endWrapper(ctx, err)
	}
}

// endWrapper ends the savepoint around s, whose error is err. A statement of a DB's that has failed harms nothing else, as on a pool.
func (s *Statement) endWrapper(ctx context.Context, err error) {
	switch refusal := s.wrapper.End(ctx, true); {
	case refusal == nil:
	case err == nil: // so a deferred trigger has refused, after the caller was told of a success
		_ = s.In.Attempt.Fail(fmt.Errorf("pgidem: check the deferred constraints of a statement: %w", refusal))
	case !s.ViaDB: // on a pool it would abort just its own transaction
		_ = s.In.Attempt.Fail(fault.Broken(fault.ErrAborted, err))
	}
}

// afterSavepoints follows the commands in the text of s. If one of several has failed, it is
// not known which of the others have run, but a rollback is due in any case.
func (s *Statement) afterSavepoints(ctx context.Context, err error) {
	ctx, cancel := finish.CleanupContext(ctx)
	defer cancel()
	makeNew := func(name string) {
		s.In = s.In.stack.push(&Savepoint{Attempt: s.In.Attempt, kind: text, parent: s.In, name: name})
		_ = s.In.PrepareBeside(ctx)
	}
	for _, command := range s.Savepoints {
		switch t := s.In.named(command.Name); {
		case command.Verb == sqltext.Make && (err == nil || s.Statements > 1):
			makeNew(command.Name)
		case err != nil, t == nil:
		case command.Verb == sqltext.Release:
			_, s.In = t.Released(ctx), t.parent
		default: // a rollback leaves the savepoint open, and as new
			t.RolledBack()
			s.In = t.parent
			makeNew(command.Name)
		}
	}
}

package onsql

import (
	"context"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// run runs statements one after another: database/sql has no pipelining.
func (l *lent) run(ctx context.Context, statements ...claim.Statement) error {
	for _, s := range statements {
		switch err := runOne(ctx, l.tx, &s); {
		case errors.Is(err, io.EOF):
			return fmt.Errorf("%w: %w", fault.ErrConnectionLost, err)
		case errors.Is(err, sql.ErrTxDone) && l.begunUnder.Err() != nil:
			return fmt.Errorf("%w; the context given to BeginTx is done: %w", err, l.begunUnder.Err())
		case err != nil:
			return err
		}
	}
	return nil
}

func runOne(ctx context.Context, tx querier, s *claim.Statement) error {
	args := make([]any, len(s.Args))
	for i, arg := range s.Args {
		args[i] = portable(arg)
	}
	if s.Dest == nil {
		_, err := tx.ExecContext(ctx, s.SQL, args...)
		return err
	}
	rows, err := tx.QueryContext(ctx, s.SQL, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	if err := s.Scan(rows); err != nil {
		return err
	}
	return rows.Close()
}

// explainStoring says why a result could not be stored. database/sql does not show the state
// of a transaction, so only that error tells what fn has done to it.
func (l *lent) explainStoring(err error) error {
	if errors.Is(err, sql.ErrTxDone) && l.begunUnder.Err() == nil {
		return fmt.Errorf("%w: %w", fault.ErrTxEnded, err)
	}
	return fault.ExplainStoring(err)
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// portable turns an array, which drivers take in different ways or not at all, into text.
func portable(arg any) any {
	switch items := arg.(type) {
	case []string:
		return arrayText(items, arrayEscaper.Replace)
	case []db.UUID:
		return arrayText(items, db.UUID.String)
	case [][]byte:
		return arrayText(items, func(b []byte) string { return `\\x` + hex.EncodeToString(b) })
	}
	return arg
}

func arrayText[E any](items []E, text func(E) string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = `"` + text(item) + `"`
	}
	return "{" + strings.Join(quoted, ",") + "}"
}

package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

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

func runOne(ctx context.Context, tx *sql.Tx, s *claim.Statement) error {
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

// pipeline sends statements past database/sql, in one batch.
func pipeline(ctx context.Context, conn *pgx.Conn, statements []claim.Statement) error {
	var batch pgx.Batch
	for _, s := range statements {
		if queued := batch.Queue(s.SQL, s.Args...); s.Dest != nil {
			queued.Query(func(rows pgx.Rows) error { return s.Scan(rows) })
		}
	}
	return conn.SendBatch(ctx, &batch).Close()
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

var placeholder = regexp.MustCompile(`\$\d`)

// inline makes one statement with no parameters out of several, of which only one
// may have rows. Text and bytes go in as hex, so nothing in them can be read as SQL.
func inline(statements []claim.Statement) (_ claim.Statement, err error) {
	var all claim.Statement
	texts := make([]string, len(statements))
	for i, s := range statements {
		if s.Dest != nil {
			all = s
		}
		texts[i] = placeholder.ReplaceAllStringFunc(s.SQL, func(name string) string {
			value, convertErr := driver.DefaultParameterConverter.ConvertValue(portable(s.Args[name[1]-'1']))
			switch value := value.(type) {
			case nil:
				if convertErr == nil {
					return "NULL"
				}
			case int64:
				return "(" + strconv.FormatInt(value, 10) + ")"
			case []byte:
				return "pg_catalog.decode('" + hex.EncodeToString(value) + "', 'hex')"
			case string:
				return "pg_catalog.convert_from(pg_catalog.decode('" + hex.EncodeToString([]byte(value)) + "', 'hex'), 'UTF8')"
			}
			err = errors.Join(convertErr, fmt.Errorf("pgidem: no literal for a %T", value))
			return name
		})
	}
	all.SQL, all.Args = strings.Join(texts, ";"), nil
	return all, err
}

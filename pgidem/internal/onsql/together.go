package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
)

// together sends statements on conn, in one round trip with lib/pq and with pgx's driver. run
// sends one through database/sql, and inTx says that a transaction should be open.
func (p Pool) together(ctx context.Context, conn *sql.Conn, inTx bool, statements []claim.Statement, run func(*claim.Statement) error) (err error) {
	if p.LibPQ && len(statements) > 0 {
		all, err := inline(statements)
		if err != nil {
			return err
		}
		return run(&all)
	}
	sent := false
	if p.Pgx && len(statements) > 1 {
		onPgx(conn, func(conn *pgx.Conn) {
			if sent = !inTx || conn.PgConn().TxStatus() != 'I'; sent { // fn may have ended the transaction
				err = pipeline(ctx, conn, statements)
			}
		})
	}
	for i := 0; !sent && i < len(statements) && err == nil; i++ {
		err = run(&statements[i])
	}
	return err
}

// onPgx does nothing unless the driver is pgx's, and the connection still open.
func onPgx(pooled *sql.Conn, call func(*pgx.Conn)) {
	var panicked any
	_ = pooled.Raw(func(conn any) error {
		defer func() { panicked = recover() }() // or Raw would wait for the end of the transaction, for ever
		if wrapper, ok := conn.(interface{ Conn() *pgx.Conn }); ok {
			call(wrapper.Conn())
		}
		return nil
	})
	if panicked != nil {
		panic(panicked)
	}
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

// inline makes one statement with no parameters out of several, of which only one
// may have rows. Their SQL has a dollar sign only before the one digit of a parameter.
func inline(statements []claim.Statement) (all claim.Statement, _ error) {
	var text strings.Builder
	for i, s := range statements {
		if s.Dest != nil {
			all = s
		}
		if i > 0 {
			text.WriteByte(';')
		}
		before, rest, found := strings.Cut(s.SQL, "$")
		for ; found; before, rest, found = strings.Cut(rest[1:], "$") {
			value, err := literal(s.Args[rest[0]-'1'])
			if err != nil {
				return all, err
			}
			text.WriteString(before)
			text.WriteString(value)
		}
		text.WriteString(before)
	}
	all.SQL, all.Args = text.String(), nil
	return all, nil
}

// literal writes text and bytes as hex, so nothing in them can be read as SQL.
func literal(arg any) (string, error) {
	value, err := driver.DefaultParameterConverter.ConvertValue(portable(arg))
	switch value := value.(type) {
	case nil:
		return "NULL", err
	case int64:
		return "(" + strconv.FormatInt(value, 10) + ")", nil
	case []byte:
		return "pg_catalog.decode('" + hex.EncodeToString(value) + "', 'hex')", nil
	case string:
		return "pg_catalog.convert_from(pg_catalog.decode('" + hex.EncodeToString([]byte(value)) + "', 'hex'), 'UTF8')", nil
	}
	return "", fmt.Errorf("pgidem: no literal for a %T", value)
}

package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
)

// together sends statements on conn, in one round trip with lib/pq and with pgx's driver. run
// sends one through database/sql, and inTx says that it does so in a sql.Tx.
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

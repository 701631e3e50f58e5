package migrations

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5/stdlib"
)

// pinned shows goose a database of one connection, which stays in the transaction
// that Up opened: the transactions that goose begins and ends are no-ops. An error
// still undoes everything, because Up then rolls back.
type pinned struct{ *stdlib.Conn }

func (p pinned) Connect(context.Context) (driver.Conn, error) { return p, nil }
func (pinned) Driver() driver.Driver                          { return stdlib.GetDefaultDriver() }
func (pinned) ResetSession(context.Context) error             { return nil }
func (pinned) Close() error                                   { return nil }

func (p pinned) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return p, nil }
func (pinned) Commit() error                                                  { return nil }
func (pinned) Rollback() error                                                { return nil }

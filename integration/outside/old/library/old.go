//go:build ignore

// Package old is the code that a service has before .ci/outside adds the library.
package old

import (
	"context"
	"io/fs"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"github.com/testcontainers/testcontainers-go/modules/postgres"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/log"
	sdklog "go.opentelemetry.io/otel/sdk/log"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// Observe uses the log API, which changed on its way to version 1.
func Observe(ctx context.Context) {
	otel.SetTracerProvider(sdktrace.NewTracerProvider())
	var record log.Record
	record.SetBody(log.StringValue("started"))
	record.AddAttributes(log.String("service", "old"))
	sdklog.NewLoggerProvider().Logger("old").Emit(ctx, record)
}

func Migrations(pool *pgxpool.Pool, files fs.FS) (*goose.Provider, error) {
	return goose.NewProvider(goose.DialectPostgres, stdlib.OpenDBFromPool(pool), files)
}

// Port uses a type of Docker's that testcontainers has since replaced.
func Port(ctx context.Context, container *postgres.PostgresContainer) (int, error) {
	port, err := container.MappedPort(ctx, "5432/tcp")
	return port.Int(), err
}

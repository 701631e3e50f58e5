version: "2"
sql:
  - engine: postgresql
    schema: [../migrations, columns.sql]
    queries: [protocol.sql, lend.sql, purge.sql, version.sql]
    gen:
      go:
        package: db
        out: ../pgidem/internal/db
        sql_package: pgx/v5
        emit_exported_queries: true
        # Only the texts are used, so no structs of parameters are needed.
        query_parameter_limit: 16
        omit_unused_structs: true
  - engine: postgresql
    # migrate.sql creates the version table that it queries.
    schema: [../migrations, migrate.sql]
    queries: [migrate.sql, version.sql]
    gen:
      go:
        package: db
        out: ../migrations/internal/db
        omit_unused_structs: true

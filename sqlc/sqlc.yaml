version: "2"
sql:
  - engine: postgresql
    schema: [../migrations, columns.sql]
    # The library embeds this file, so nothing is generated. sqlc vet checks it.
    queries: [../pgidem/internal/db/queries.sql]
  - engine: postgresql
    # migrate.sql creates the version table that it queries.
    schema: [../migrations, migrate.sql]
    queries: [migrate.sql, version.sql]
    gen:
      go:
        package: db
        out: ../migrations/internal/db
        omit_unused_structs: true

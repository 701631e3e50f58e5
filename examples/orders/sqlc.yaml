version: "2"
sql:
  - engine: postgresql
    schema: migrations
    queries: queries.sql
    gen:
      go:
        package: store
        out: store
        sql_package: pgx/v5
        emit_json_tags: true
        emit_empty_slices: true
        omit_unused_structs: true

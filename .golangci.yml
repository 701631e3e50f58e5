version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      rules:
        library:
          list-mode: strict
          files: ["**/pgidem/*.go", "**/pgidem/internal/**", "**/pgidem/idemhttp/**", "**/pgidem/idemsql/**", "!$test"]
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pgidem/idempotency/pgidem]
        idemotel:
          list-mode: strict
          files: ["**/pgidem/idemotel/**", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem$
            - go.opentelemetry.io/otel/attribute
            - go.opentelemetry.io/otel/metric
            - go.opentelemetry.io/otel/trace
        migrations:
          list-mode: strict
          files: ["**/migrations/*.go", "**/migrations/internal/**", "!$test"]
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pressly/goose/v3, github.com/pgidem/idempotency/migrations]
    errcheck:
      exclude-functions:
        # Deferred after a commit, where it only ever says that the transaction is closed.
        - (github.com/jackc/pgx/v5.Tx).Rollback
        - (*database/sql.Tx).Rollback
        - (github.com/pgidem/idempotency/internal/behaviour.Tx).Rollback
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

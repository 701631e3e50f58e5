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
          files: ["**/pgidem/*.go", "**/pgidem/internal/**", "**/pgidem/idemhttp/**", "**/pgidem/idemsql/**", "**/pgidem/idemtest/**", "!**/pgidem/internal/rpc/**", "!$test"]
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
        rpc:
          list-mode: strict
          files: ["**/pgidem/internal/rpc/**", "!$test"]
          allow: [$gostd, github.com/pgidem/idempotency/pgidem, google.golang.org/protobuf, google.golang.org/genproto/googleapis/rpc]
        idemgrpc:
          list-mode: strict
          files: ["**/pgidem/idemgrpc/**", "!$test"]
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pgidem/idempotency/pgidem, google.golang.org/protobuf, google.golang.org/grpc]
        idemconnect:
          list-mode: strict
          files: ["**/pgidem/idemconnect/**", "!$test"]
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pgidem/idempotency/pgidem, google.golang.org/protobuf, connectrpc.com/connect]
        migrations:
          list-mode: strict
          files: ["**/migrations/*.go", "**/migrations/internal/**", "!$test"]
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pgidem/idempotency/migrations]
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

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
        # The layers, lowest first, as in CONTRIBUTING.md.
        fault:
          list-mode: strict
          files: ["**/pgidem/internal/fault/*.go", "**/pgidem/internal/db/*.go", "**/pgidem/internal/perpool/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/jackc/pgx/v5
        finish:
          list-mode: strict
          files: ["**/pgidem/internal/finish/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/jackc/pgx/v5
            - github.com/pgidem/idempotency/pgidem/internal/fault
        admit:
          list-mode: strict
          files: ["**/pgidem/internal/admit/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/perpool
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        record:
          list-mode: strict
          files: ["**/pgidem/internal/record/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/jsonresult
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        protocol:
          list-mode: strict
          files: ["**/pgidem/internal/protocol/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/finish
            - github.com/pgidem/idempotency/pgidem/internal/record
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        session:
          list-mode: strict
          files: ["**/pgidem/internal/session/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/protocol
            - github.com/pgidem/idempotency/pgidem/internal/record
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        probe:
          list-mode: strict
          files: ["**/pgidem/internal/probe/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/record
            - github.com/pgidem/idempotency/pgidem/internal/session
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        claim:
          list-mode: strict
          files: ["**/pgidem/internal/claim/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/finish
            - github.com/pgidem/idempotency/pgidem/internal/probe
            - github.com/pgidem/idempotency/pgidem/internal/protocol
            - github.com/pgidem/idempotency/pgidem/internal/record
            - github.com/pgidem/idempotency/pgidem/internal/session
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        serial:
          list-mode: strict
          files: ["**/pgidem/internal/serial/*.go", "!$test"]
          allow:
            - $gostd
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        sqltext:
          list-mode: strict
          files: ["**/pgidem/internal/sqltext/*.go", "!$test"]
          allow:
            - $gostd
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        after:
          list-mode: strict
          files: ["**/pgidem/internal/after/*.go", "!$test"]
          allow:
            - $gostd
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        step:
          list-mode: strict
          files: ["**/pgidem/internal/step/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/session
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        savepoint:
          list-mode: strict
          files: ["**/pgidem/internal/savepoint/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/finish
            - github.com/pgidem/idempotency/pgidem/internal/sqltext
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        attempt:
          list-mode: strict
          files: ["**/pgidem/internal/attempt/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/after
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/finish
            - github.com/pgidem/idempotency/pgidem/internal/protocol
            - github.com/pgidem/idempotency/pgidem/internal/savepoint
            - github.com/pgidem/idempotency/pgidem/internal/serial
            - github.com/pgidem/idempotency/pgidem/internal/session
            - github.com/pgidem/idempotency/pgidem/internal/step
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        route:
          list-mode: strict
          files: ["**/pgidem/internal/route/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/after
            - github.com/pgidem/idempotency/pgidem/internal/attempt
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/serial
            - github.com/pgidem/idempotency/pgidem/internal/session
            - github.com/pgidem/idempotency/pgidem/internal/sqltext
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        drivers:
          list-mode: strict
          files: ["**/pgidem/internal/onpgx/*.go", "**/pgidem/internal/onsql/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/jackc/pgx/v5
            - github.com/pgidem/idempotency/pgidem/internal/admit
            - github.com/pgidem/idempotency/pgidem/internal/after
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/finish
            - github.com/pgidem/idempotency/pgidem/internal/attempt
            - github.com/pgidem/idempotency/pgidem/internal/protocol
            - github.com/pgidem/idempotency/pgidem/internal/session
            - github.com/pgidem/idempotency/pgidem/internal/onpgx
            - github.com/pgidem/idempotency/pgidem/internal/perpool
            - github.com/pgidem/idempotency/pgidem/internal/route
            - github.com/pgidem/idempotency/pgidem/internal/serial
            - github.com/pgidem/idempotency/pgidem/internal/sqltext
        serve:
          list-mode: strict
          files: ["**/pgidem/internal/serve/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/admit
            - github.com/pgidem/idempotency/pgidem/internal/attempt
            - github.com/pgidem/idempotency/pgidem/internal/claim
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/finish
            - github.com/pgidem/idempotency/pgidem/internal/probe
            - github.com/pgidem/idempotency/pgidem/internal/protocol
            - github.com/pgidem/idempotency/pgidem/internal/record
            - github.com/pgidem/idempotency/pgidem/internal/route
            - github.com/pgidem/idempotency/pgidem/internal/session
            - github.com/pgidem/idempotency/pgidem/internal/step
          deny: [{pkg: database/sql, desc: this layer names no driver}]
        upkeep:
          list-mode: strict
          files: ["**/pgidem/internal/upkeep/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/pgidem/idempotency/pgidem/internal/db
            - github.com/pgidem/idempotency/pgidem/internal/fault
            - github.com/pgidem/idempotency/pgidem/internal/protocol
            - github.com/pgidem/idempotency/pgidem/internal/serve
            - github.com/pgidem/idempotency/pgidem/internal/session
          deny: [{pkg: database/sql, desc: this layer names no driver}]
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
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pgidem/idempotency/pgidem, google.golang.org/protobuf, google.golang.org/genproto/googleapis/rpc, google.golang.org/grpc]
        idemconnect:
          list-mode: strict
          files: ["**/pgidem/idemconnect/**", "!$test"]
          allow: [$gostd, github.com/jackc/pgx/v5, github.com/pgidem/idempotency/pgidem, google.golang.org/protobuf, google.golang.org/genproto/googleapis/rpc, connectrpc.com/connect]
        idemgin:
          list-mode: strict
          files: ["**/pgidem/idemgin/**", "!$test"]
          allow:
            - $gostd
            - github.com/gin-gonic/gin$
            - github.com/jackc/pgx/v5/pgxpool
            - github.com/pgidem/idempotency/pgidem$
            - github.com/pgidem/idempotency/pgidem/idemhttp
            - github.com/pgidem/idempotency/pgidem/internal/serve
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
        # Meant to be deferred. Its error also fails the attempt.
        - github.com/pgidem/idempotency/pgidem.AfterAttempt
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

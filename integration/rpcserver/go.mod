module github.com/pgidem/idempotency/integration/rpcserver

go 1.26.0

require (
	connectrpc.com/connect v1.19.0
	github.com/pgidem/idempotency v0.0.0-20270104180324-8c2ad1a67b98
	github.com/pgidem/idempotency/pgidem/idemconnect v0.0.0
	github.com/pgidem/idempotency/pgidem/idemgrpc v0.0.0
	google.golang.org/genproto/googleapis/rpc v0.0.0-20261110000943-09e21b237f2c
	google.golang.org/grpc v1.85.0
	google.golang.org/protobuf v1.36.12
)

require (
	github.com/jackc/pgpassfile v1.0.0 // indirect
	github.com/jackc/pgservicefile v0.0.0-20240606120523-5a60cdf6a761 // indirect
	github.com/jackc/pgx/v5 v5.13.0 // indirect
	github.com/jackc/puddle/v2 v2.2.3 // indirect
	github.com/pgidem/idempotency/pgidem/internal/rpc v0.0.0-20270104180324-8c2ad1a67b98 // indirect
	golang.org/x/net v0.60.0 // indirect
	golang.org/x/sync v0.25.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/text v0.44.0 // indirect
)

replace (
	github.com/pgidem/idempotency => ../..
	github.com/pgidem/idempotency/pgidem/idemconnect => ../../pgidem/idemconnect
	github.com/pgidem/idempotency/pgidem/idemgrpc => ../../pgidem/idemgrpc
	github.com/pgidem/idempotency/pgidem/internal/rpc => ../../pgidem/internal/rpc
)

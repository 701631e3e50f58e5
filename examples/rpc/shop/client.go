package shop

import (
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

const retryPolicy = `{"methodConfig": [{
	"name": [{"service": "shop.v1.Shop"}],
	"retryPolicy": {
		"maxAttempts": 5, "initialBackoff": "0.1s", "maxBackoff": "2s", "backoffMultiplier": 2,
		"retryableStatusCodes": ["UNAVAILABLE"]
	}
}]}`

// Dial returns a plaintext gRPC connection that retries by itself.
func Dial(address string) (*grpc.ClientConn, error) {
	return grpc.NewClient(address, grpc.WithDefaultServiceConfig(retryPolicy), grpc.WithTransportCredentials(insecure.NewCredentials()))
}

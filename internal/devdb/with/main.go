// With runs a command with DATABASE_URL set to a throwaway Postgres.
package main

import (
	"context"
	"log"
	"os"
	"os/exec"

	"github.com/pgidem/idempotency/internal/devdb"
)

func main() {
	if len(os.Args) < 2 {
		log.Fatal("usage: with COMMAND [ARGUMENT...]")
	}
	server, err := devdb.Start(context.Background(), "DATABASE_URL", os.Stderr)
	if err != nil {
		log.Fatal(err)
	}
	cmd := exec.Command(os.Args[1], os.Args[2:]...)
	cmd.Env = append(os.Environ(), "DATABASE_URL="+server.URL)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	err = cmd.Run()
	server.Close()
	if err != nil {
		log.Fatal(err)
	}
}

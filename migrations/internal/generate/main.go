// Generate writes the folder plain from the goose files in the current folder.
package main

import (
	"log"
	"os"
	"path/filepath"

	"github.com/pgidem/idempotency/migrations/internal/goosefile"
)

func main() {
	if err := generate("plain"); err != nil {
		log.Fatal(err)
	}
}

func generate(dir string) error {
	all, err := goosefile.Read(os.DirFS("."))
	if err != nil {
		return err
	}
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	for name, text := range goosefile.Plain(all) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	return nil
}

package testdb

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Root returns the top folder of the repository.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	Must(t, err)
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "sqlc", "sqlc.yaml")); err == nil {
			return dir
		}
	}
	t.Fatal("not inside the repository")
	return ""
}

// File returns the text of a file. The path is relative to Root.
func File(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(Root(t), path))
	Must(t, err)
	return string(text)
}

// Snippet returns the first fenced block of a Markdown file that has marker in it, so
// that a test runs what the docs say.
func Snippet(t testing.TB, path, marker string) string {
	t.Helper()
	for _, block := range Snippets(t, path, "") {
		if strings.Contains(block, marker) {
			return block
		}
	}
	t.Fatalf("%s has no code block with %q", path, marker)
	return ""
}

// Snippets returns the fenced blocks in a language, or in any if that is empty.
func Snippets(t testing.TB, path, language string) (blocks []string) {
	t.Helper()
	for i, part := range strings.Split(File(t, path), "```") {
		if label, block, _ := strings.Cut(part, "\n"); i%2 == 1 && (language == "" || label == language) {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

package integration

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

// files returns the text of each file of the repository that ends in suffix.
func files(t *testing.T, suffix string) map[string]string {
	t.Helper()
	root, found := os.DirFS(testdb.Root(t)), map[string]string{}
	testdb.Must(t, fs.WalkDir(root, ".", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, suffix) {
			var text []byte
			text, err = fs.ReadFile(root, path)
			found[path] = string(text)
		}
		return err
	}))
	return found
}

func goSource(t *testing.T) string {
	t.Helper()
	var source strings.Builder
	for _, text := range files(t, ".go") {
		source.WriteString(text)
	}
	return source.String()
}

func squeeze(s string) string { return strings.Join(strings.Fields(s), " ") }

func TestGoInTheDocsIsCompiled(t *testing.T) {
	t.Parallel()
	source, blocks := squeeze(goSource(t)), 0
	for path := range files(t, ".md") {
		for _, block := range testdb.Snippets(t, path, "go") {
			if blocks++; !strings.Contains(source, squeeze(block)) {
				t.Errorf("%s: no Go file has this code:\n%s", path, block)
			}
		}
	}
	if blocks == 0 {
		t.Error("found no Go in the docs")
	}
}

// hasHeading reports whether GitHub gives one of text's headings that anchor.
func hasHeading(text, anchor string) bool {
	dropped := regexp.MustCompile(`[^\w -]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(text, -1) {
		if strings.ReplaceAll(dropped.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestDocsPointAtWhatExists(t *testing.T) {
	t.Parallel()
	source := goSource(t)
	link, test := regexp.MustCompile(`\]\(([^:#)]+)(#[^)]*)?\)`), regexp.MustCompile("`(Test\\w+)`")
	code := regexp.MustCompile("(?s)```.*?```")
	for path, text := range files(t, ".md") {
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(text, ""), -1) {
			if _, err := os.Stat(filepath.Join(testdb.Root(t), filepath.Dir(path), match[1])); err != nil {
				t.Errorf("%s: %v", path, err)
			} else if target := filepath.Join(filepath.Dir(path), match[1]); match[2] != "" && !hasHeading(testdb.File(t, target), match[2][1:]) {
				t.Errorf("%s: %s has no heading %s", path, target, match[2])
			}
		}
		for _, match := range test.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(source, "func "+match[1]+"(") {
				t.Errorf("%s: there is no %s", path, match[1])
			}
		}
	}
}

func TestTheManualHasEveryErrorCode(t *testing.T) {
	t.Parallel()
	codes := regexp.MustCompile(`Code = "(\w+)" +// (\d+)`).FindAllStringSubmatch(testdb.File(t, "pgidem/idemhttp/problem.go"), -1)
	if len(codes) == 0 {
		t.Fatal("found no codes")
	}
	page, openAPI := testdb.File(t, "docs/http.md"), testdb.File(t, "docs/openapi.yaml")
	for _, match := range codes {
		code, status := match[1], match[2]
		if !strings.Contains(page, "| "+status+" | `"+code+"` |") {
			t.Errorf("docs/http.md does not have %s %s", status, code)
		}
		if !strings.Contains(openAPI, "- "+code+"\n") || !strings.Contains(openAPI, `"`+status+`":`) {
			t.Errorf("docs/openapi.yaml does not have %s %s", status, code)
		}
	}
}

package digest

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxJSONDepth = 100

// JSON hashes the value of a JSON text. ok is false if data is not one, passes a
// limit, or could be read in two ways.
func JSON(data []byte) (digest []byte, ok bool) {
	if len(data) > MaxBytes || !json.Valid(data) {
		return nil, false
	}
	w := jsonWalker{rest: string(data)}
	sum := sha256.Sum256(w.appendValue(nil, 0))
	return sum[:], !w.refused
}

// jsonWalker walks a text that json.Valid has accepted, so it checks no syntax. It takes
// half the time of json.Decoder's tokens.
type jsonWalker struct {
	rest    string
	refused bool
}

// peek passes over spacing and separators, and returns the next byte.
func (w *jsonWalker) peek() byte {
	for strings.IndexByte(" \t\r\n,:", w.rest[0]) >= 0 {
		w.rest = w.rest[1:]
	}
	return w.rest[0]
}

func (w *jsonWalker) take(n int) (taken string) {
	taken, w.rest = w.rest[:n], w.rest[n:]
	return taken
}

// more reports whether an array or object has another element, and ends it if not.
func (w *jsonWalker) more() bool {
	if w.refused {
		return false
	}
	if c := w.peek(); c == ']' || c == '}' {
		w.take(1)
		return false
	}
	return true
}

// appendValue appends the next value in a form that only equal values share.
func (w *jsonWalker) appendValue(b []byte, depth int) []byte {
	switch c := w.peek(); c {
	case '"':
		return AppendString(append(b, c), w.string())
	case '[', '{':
		b = append(b, w.take(1)...)
		w.refused = w.refused || depth == maxJSONDepth
		if c == '{' {
			return append(w.appendMembers(b, depth+1), ']')
		}
		for w.more() {
			b = w.appendValue(b, depth+1)
		}
		return append(b, ']')
	case 't', 'n':
		return append(b, w.take(len("true"))[0])
	case 'f':
		return append(b, w.take(len("false"))[0])
	}
	end := strings.IndexAny(w.rest, " \t\r\n,]}")
	if end < 0 {
		end = len(w.rest)
	}
	return AppendString(append(b, '#'), w.take(end))
}

// appendMembers appends one hash of an object's members, so that nested objects are
// not copied again at every level.
func (w *jsonWalker) appendMembers(b []byte, depth int) []byte {
	var members [][]byte
	seen := map[string]bool{}
	for w.more() {
		name := w.string()
		// encoding/json matches names whatever their case and lets the last one win, so
		// the order of such members matters.
		folded := strings.Map(fold, name)
		w.refused = w.refused || seen[folded]
		seen[folded] = true
		members = append(members, w.appendValue(AppendString(nil, name), depth))
	}
	slices.SortFunc(members, bytes.Compare)
	sum := sha256.Sum256(bytes.Join(members, nil))
	return append(b, sum[:]...)
}

func (w *jsonWalker) string() string {
	end := 1
	for ; w.rest[end] != '"'; end++ {
		if w.rest[end] == '\\' {
			end++
		}
	}
	quoted := w.take(end + 1)
	text := quoted[1:end]
	if strings.Contains(text, `\`) {
		var unescaped string
		w.refused = json.Unmarshal([]byte(quoted), &unescaped) != nil || w.refused
		text = unescaped
	}
	// This finds invalid UTF-8, and the lone surrogates that Unmarshal has replaced.
	w.refused = w.refused || strings.ContainsRune(text, utf8.RuneError)
	return text
}

// fold maps all the cases of a letter to the lowest of them.
func fold(r rune) rune {
	lowest := r
	for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
		lowest = min(lowest, other)
	}
	return lowest
}

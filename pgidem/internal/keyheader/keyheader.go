// Package keyheader reads an idempotency key from an HTTP header or from RPC metadata.
package keyheader

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

const (
	space = " \t"
	// maxFoldedBytes bounds the search for a repeated key. It holds 16 of the longest.
	maxFoldedBytes = 16 << 10
)

var errTwoKeys = errors.New("it was sent twice with different keys")

// placeholders are what clients send for a key that their caller has left out.
var placeholders = []string{"undefined", "null", "none", "nil", "<nil>", "[object object]", "00000000-0000-0000-0000-000000000000"}

// Parse returns the key in the lines of the header.
func Parse(lines []string) (string, error) {
	key, err := spelt(lines)
	if slices.ContainsFunc(placeholders, func(p string) bool { return strings.EqualFold(p, key) }) {
		return "", errors.New("it is a placeholder for a missing value, which other requests would share; send a unique key, or no header")
	}
	return key, err
}

// spelt returns the one key that the lines all spell. A proxy may join lines with commas
// (RFC 9110, 5.3), so a line may spell it several times. A bare key may hold commas too:
// it is the shortest start of the first line that explains the rest.
func spelt(lines []string) (string, error) {
	first := strings.Trim(lines[0], space)
	if strings.HasPrefix(first, `"`) {
		key, _, err := unquote(first)
		if err != nil {
			return "", err
		}
		return key, allSpell(lines, key)
	}
	if strings.Trim(first, space+",") == "" {
		return "", nil // empty lines, folded, which would give all such requests one key
	}
	size := 0
	for _, line := range lines {
		size += len(line)
	}
	for i := 1; i < len(first) && size <= maxFoldedBytes; i++ {
		if first[i] != ',' {
			continue
		}
		key := strings.TrimRight(first[:i], space)
		if record.CheckValue(key) != nil {
			break
		}
		if allSpell(lines, key) == nil {
			return key, nil
		}
	}
	return first, allSpell(lines, first)
}

// allSpell checks that each line is key, bare or quoted, once or more with commas between.
func allSpell(lines []string, key string) (err error) {
	for _, rest := range lines {
		for more := true; more; {
			rest = strings.TrimLeft(rest, space)
			value, quoted := key, strings.HasPrefix(rest, `"`)
			if quoted {
				if value, rest, err = unquote(rest); err != nil {
					return err
				}
			} else if rest, more = strings.CutPrefix(rest, key); !more {
				return errTwoKeys
			}
			rest, more = strings.CutPrefix(strings.TrimLeft(rest, space), ",")
			switch junk := !more && rest != ""; {
			case junk && quoted:
				return errors.New("there is text after the closing quote")
			case junk || value != key:
				return errTwoKeys
			}
		}
	}
	return nil
}

// parameters matches those of an Item of RFC 9651. None means anything to a key.
var parameters = regexp.MustCompile(`^(?:; *[a-z*][a-z0-9_.*-]*(?:=(?:` + strings.Join([]string{
	`-?\d{1,12}\.\d{1,3}`,                 // Decimal
	`@?-?\d{1,15}`,                        // Integer, Date
	`"(?:[ !#-\[\]-~]|\\["\\])*"`,         // String
	"[A-Za-z*][\\w!#$%&'*+.^`|~:/-]*",     // Token
	`:[A-Za-z0-9+/=]*:`,                   // Byte Sequence
	`\?[01]`,                              // Boolean
	`%"(?:[ !#$&-~]|%[0-9a-f][0-9a-f])*"`, // Display String
}, "|") + `))?)*`)

// unquote parses the start of s, a quote, as a String of RFC 9651 with its parameters.
func unquote(s string) (value, rest string, err error) {
	var key strings.Builder
	for i := 1; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"':
			if rest = s[i+1:]; strings.HasPrefix(rest, ";") {
				rest = rest[len(parameters.FindString(rest)):]
			}
			return key.String(), rest, nil
		case c == '\\':
			if i++; i == len(s) || s[i] != '"' && s[i] != '\\' {
				return "", "", errors.New("a backslash may only escape a quote or a backslash")
			}
		case c < ' ' || c > '~':
			return "", "", errors.New("a quoted key may hold only printable ASCII")
		}
		key.WriteByte(s[i])
	}
	return "", "", errors.New("the closing quote is missing")
}

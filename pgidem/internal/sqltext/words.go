package sqltext

import "strings"

// appendWords splits sql as Postgres does, and leaves out white space and comments. A word is a
// keyword or name in lower case, anything quoted with its quotes, a parameter, or one other character.
func appendWords(words []string, sql string) []string {
	lower := lowerASCII(sql)
	for at := 0; at < len(sql); {
		rest, length := sql[at:], 1
		switch c := rest[0]; {
		case c <= ' ':
		case strings.HasPrefix(rest, "--"):
			length = through(rest, 2, "\n")
		case strings.HasPrefix(rest, "/*"):
			length = commentLength(rest)
		case c == '\'', c == '"':
			length = quotedLength(rest, 0, false)
			words = append(words, rest[:length])
		case strings.HasPrefix(lower[at:], "e'"):
			length = quotedLength(rest, 1, true)
			words = append(words, rest[:length])
		case c == '$':
			length = dollarLength(rest)
			words = append(words, rest[:length])
		default:
			for isNamePart(c) && length < len(rest) && (isNamePart(rest[length]) || rest[length] == '$') {
				length++
			}
			words = append(words, lower[at:at+length])
		}
		at += length
	}
	return words
}

// lowerASCII keeps the length of its text, as strings.ToLower does not.
func lowerASCII(text string) string {
	var lower strings.Builder
	lower.Grow(len(text))
	for _, c := range []byte(text) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		lower.WriteByte(c)
	}
	return lower.String()
}

func isNamePart(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == '_' || c >= 0x80
}

// through returns the length of text up to and including the first end at or after from.
func through(text string, from int, end string) int {
	if i := strings.Index(text[from:], end); i >= 0 {
		return from + i + len(end)
	}
	return len(text)
}

// commentLength counts depth, since comments nest.
func commentLength(text string) int {
	depth := 0
	for i := 0; i+1 < len(text); i++ {
		switch text[i : i+2] {
		case "/*":
			depth, i = depth+1, i+1
		case "*/":
			depth, i = depth-1, i+1
		}
		if depth == 0 {
			return i + 1
		}
	}
	return len(text)
}

// quotedLength is for text that has its opening quote at start.
func quotedLength(text string, start int, backslashEscapes bool) int {
	quote := text[start]
	for i := start + 1; i < len(text); i++ {
		doubled := text[i] == quote && i+1 < len(text) && text[i+1] == quote
		if doubled || backslashEscapes && text[i] == '\\' {
			i++
		} else if text[i] == quote {
			return i + 1
		}
	}
	return len(text)
}

// dollarLength is for a parameter, or a string between two tags such as $body$.
func dollarLength(text string) int {
	length := 1
	for length < len(text) && isNamePart(text[length]) {
		length++
	}
	if length < len(text) && text[length] == '$' {
		return through(text, length+1, text[:length+1])
	}
	return length
}

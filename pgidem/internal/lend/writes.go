package lend

import (
	"slices"
	"strings"
	"unicode"
)

var writingCommands = []string{"insert", "update", "delete", "merge", "truncate", "copy", "call"}

// mayWrite reports whether a writing command starts sql, a line of it, or what follows a
// semicolon, a parenthesis or a comment. It goes by the text, as database/sql shows no command tags.
func mayWrite(sql string) bool {
	sql = strings.ReplaceAll(sql, "*/", ";")
	for sql != "" {
		sql = strings.TrimLeft(sql, " \t\r\n")
		word := sql[:len(sql)-len(strings.TrimLeftFunc(sql, isWordPart))]
		if slices.ContainsFunc(writingCommands, func(command string) bool { return strings.EqualFold(command, word) }) {
			return true
		}
		end := strings.IndexAny(sql, ";()\n")
		if end < 0 {
			break
		}
		sql = sql[end+1:]
	}
	return false
}

func isWordPart(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) || r == '_' }

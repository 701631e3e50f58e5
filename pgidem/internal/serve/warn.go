package serve

import (
	"cmp"
	"context"
	"log/slog"
	"strings"
	"sync"
)

// Name is how the log calls a route. The path has a star for what looks like an id.
func Name(route, path string) string {
	const longest = 200
	parts := strings.Split(path[:min(len(path), longest)], "/")
	for i, part := range parts {
		if version := len(part) == 2 && part[0] == 'v'; !version && strings.ContainsAny(part, "0123456789") {
			parts[i] = "*"
		}
	}
	return strings.TrimSpace(route + " " + strings.Join(parts, "/"))
}

// maxPaths bounds the warnings of one route, since a client chooses the path.
const maxPaths = 32

// Warnings logs each message once for a route, or for each of its paths if the router names none.
type Warnings struct {
	// Logger is slog.Default if it is nil.
	Logger *slog.Logger

	mu     sync.Mutex
	logged map[warning]map[string]bool
}

type warning struct{ route, message string }

// Log logs message, unless it has done so.
func (w *Warnings) Log(ctx context.Context, route, path, message string, args ...any) {
	key, name := warning{route, message}, Name(route, path)
	w.mu.Lock()
	if w.logged == nil {
		w.logged = map[warning]map[string]bool{}
	}
	if w.logged[key] == nil {
		w.logged[key] = map[string]bool{}
	}
	due := !w.logged[key][name] && len(w.logged[key]) < maxPaths
	if due {
		w.logged[key][name] = true
	}
	w.mu.Unlock()
	if due {
		cmp.Or(w.Logger, slog.Default()).WarnContext(ctx, message, append([]any{"route", name}, args...)...)
	}
}

package serve

import (
	"cmp"
	"context"
	"log/slog"
	"strings"
	"sync"
)

// A route remembers what has been logged of it.
type route struct{ unused, undone, unkept Warning }

func (s *Server) route(name string) *route {
	r, _ := s.routes.LoadOrStore(name, &route{})
	return r.(*route)
}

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

// maxNames bounds a Warning, since a name may hold what a client has chosen.
const maxNames = 32

// A Warning is logged once for each name that a route goes by.
type Warning struct {
	mu     sync.Mutex
	logged map[string]bool
}

// Log logs message, unless it has for that name. A nil logger is slog.Default.
func (w *Warning) Log(ctx context.Context, logger *slog.Logger, name, message string, args ...any) {
	w.mu.Lock()
	due := !w.logged[name] && len(w.logged) < maxNames
	if due {
		if w.logged == nil {
			w.logged = map[string]bool{}
		}
		w.logged[name] = true
	}
	w.mu.Unlock()
	if due {
		cmp.Or(logger, slog.Default()).WarnContext(ctx, message, append([]any{"route", name}, args...)...)
	}
}

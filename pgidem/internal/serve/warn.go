package serve

import (
	"cmp"
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
)

// A route remembers what has been logged of it.
type route struct {
	unused, undone, unkept Warning
	refusals               atomic.Int64
}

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

func (w *Warning) due(name string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dueLocked(name)
}

func (w *Warning) dueLocked(name string) bool { return !w.logged[name] && len(w.logged) < maxNames }

// Log logs message if it is due. A nil logger is slog.Default.
func (w *Warning) Log(ctx context.Context, logger *slog.Logger, name, message string, args ...any) {
	w.mu.Lock()
	due := w.dueLocked(name)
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

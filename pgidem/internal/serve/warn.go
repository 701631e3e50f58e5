package serve

import (
	"cmp"
	"context"
	"log/slog"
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

// log logs message if it is due. A nil logger is slog.Default.
func (w *Warning) log(ctx context.Context, logger *slog.Logger, name, message string, args ...any) {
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

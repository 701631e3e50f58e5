package testdb

import (
	"log"
	"strings"
	"sync"
	"testing"
)

// A Log is a buffer that any goroutine may write to.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Count says how often text is in the log.
func (l *Log) Count(text string) int { return strings.Count(l.String(), text) }

// CaptureLog collects what goes to slog.Default during a test that is not parallel.
func CaptureLog(t testing.TB) *Log {
	captured, before := &Log{}, log.Writer()
	log.SetOutput(captured)
	t.Cleanup(func() { log.SetOutput(before) })
	return captured
}

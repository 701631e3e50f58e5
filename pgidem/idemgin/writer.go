package idemgin

import (
	"bufio"
	"net"
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// A clientWriter is the writer that outer middleware had, as idemhttp sees it.
type clientWriter struct {
	gin.ResponseWriter
	// mute drops the body, which is left to outer middleware that renders c.Errors.
	mute bool
}

func (w *clientWriter) Write(p []byte) (int, error) {
	if w.mute {
		w.Header().Del("Content-Type")
		return len(p), nil
	}
	return w.ResponseWriter.Write(p)
}

// Unwrap lets a handler's deadlines reach the connection.
func (w *clientWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// unwritten is the Size of one of Gin's writers until its status is final.
const unwritten = -1

// A handlerWriter behaves as Gin's own writer, but writes to idemhttp's recorder.
type handlerWriter struct {
	// ResponseWriter is the client's.
	gin.ResponseWriter
	recorder http.ResponseWriter
	served   *serve.Request

	status, size int
	// chosen is true if status is the handler's, and not the one that it began with.
	chosen bool
	// failedLate is true if a worse status came after the response had begun, as from an inner gin.Recovery.
	failedLate bool
	// passed is true if the response began while the request had no transaction, and so has gone to the client.
	passed bool
}

func (w *handlerWriter) Status() int   { return w.status }
func (w *handlerWriter) Size() int     { return w.size }
func (w *handlerWriter) Written() bool { return w.size != unwritten }

// WriteHeader ignores the -1 with which Gin's renderers keep the status.
func (w *handlerWriter) WriteHeader(status int) {
	switch {
	case w.Written():
		w.failedLate = w.failedLate || status >= http.StatusBadRequest && status/100 > w.status/100
	case status > 0:
		w.status, w.chosen = status, true
	}
}

func (w *handlerWriter) WriteHeaderNow() {
	if w.Written() {
		return
	}
	w.size = 0
	w.recorder.WriteHeader(w.status)
	if w.passed = w.served.Passes(); w.passed {
		w.ResponseWriter.WriteHeaderNow()
	}
}

func (w *handlerWriter) Write(p []byte) (int, error) {
	w.WriteHeaderNow()
	n, err := w.recorder.Write(p)
	w.size += n
	return n, err
}

func (w *handlerWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }

// Flush sends nothing before a commit.
func (w *handlerWriter) Flush() {
	w.WriteHeaderNow()
	_ = http.NewResponseController(w.recorder).Flush()
}

// Hijack fails in a transaction, and tells the recorder that the silence which follows is no success.
func (w *handlerWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.recorder).Hijack()
	if err == nil {
		w.size, w.passed = max(w.size, 0), true
	}
	return conn, buffered, err
}

// Pusher returns nil in a transaction, since a push would reach the client before the commit.
func (w *handlerWriter) Pusher() http.Pusher {
	if w.served.Passes() {
		return w.ResponseWriter.Pusher()
	}
	return nil
}

// Unwrap is for [http.ResponseController].
func (w *handlerWriter) Unwrap() http.ResponseWriter { return w.recorder }

// close hands on a status that the handler has only set.
func (w *handlerWriter) close() {
	switch {
	case w.Written():
	case !w.chosen && w.status == http.StatusOK: // left to Config.ImplicitOK, which refuses it once the request is cancelled
	case w.served.Passes():
		w.ResponseWriter.WriteHeader(w.status) // which outer middleware may still change
	default:
		w.WriteHeaderNow()
	}
}

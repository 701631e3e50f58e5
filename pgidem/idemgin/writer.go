package idemgin

import (
	"bufio"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// A clientWriter is the writer that outer middleware had, as idemhttp sees it.
type clientWriter struct {
	gin.ResponseWriter
	// mute drops the body, which is left to outer middleware that renders c.Errors.
	mute bool
	// hasBody is true once a body has been handed on. It is then for that writer to send the status.
	hasBody bool
}

func (w *clientWriter) Write(p []byte) (int, error) {
	if w.mute {
		w.Header().Del("Content-Type")
		return len(p), nil
	}
	w.hasBody = true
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
	// sent is true if the response began while the request had no transaction, and so has gone to the client.
	sent bool
	// mayStop is true if the handler has asked to be told when to stop, as c.Stream does.
	mayStop atomic.Bool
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

// begin fixes the status. An outer writer, such as one that compresses, may still hold it back.
func (w *handlerWriter) begin() {
	if !w.Written() {
		w.recorder.WriteHeader(w.status)
		w.size, w.sent = 0, w.served.Passes()
	}
}

func (w *handlerWriter) WriteHeaderNow() {
	if w.begin(); w.sent {
		w.ResponseWriter.WriteHeaderNow()
	}
}

func (w *handlerWriter) Write(p []byte) (int, error) {
	w.begin()
	n, err := w.recorder.Write(p)
	w.size += n
	return n, err
}

func (w *handlerWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }

// Flush sends nothing before a commit.
func (w *handlerWriter) Flush() {
	w.begin()
	_ = http.NewResponseController(w.recorder).Flush()
}

// Hijack fails in a transaction, and tells the recorder that the silence which follows is no success.
func (w *handlerWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.recorder).Hijack()
	if err == nil {
		w.size, w.sent = max(w.size, 0), true
	}
	return conn, buffered, err
}

// CloseNotify follows the handler's context in a transaction, since that may outlast the client.
func (w *handlerWriter) CloseNotify() <-chan bool {
	w.mayStop.Store(true)
	if w.served.Passes() {
		return w.ResponseWriter.CloseNotify()
	}
	return w.served.CloseNotify()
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

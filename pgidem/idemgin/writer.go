package idemgin

import (
	"bufio"
	"maps"
	"net"
	"net/http"

	"github.com/gin-gonic/gin"
)

// A clientWriter is the writer that outer middleware had, as idemhttp sees it.
//
// While the handler runs, the headers of that writer are the handler's: session middleware
// keeps the writer, and sets its cookie there when the handler asks it to. idemhttp records
// how the headers differ from the client's, so for that time it is shown them as they were.
type clientWriter struct {
	gin.ResponseWriter
	before http.Header
	// mute drops the body, which is left to outer middleware that renders c.Errors.
	mute bool
	// void is not nil if the response is a success that was undone. It takes the headers.
	void http.Header
}

func (w *clientWriter) Header() http.Header {
	switch {
	case w.before != nil:
		return w.before
	case w.void != nil:
		return w.void
	}
	return w.ResponseWriter.Header()
}

func (w *clientWriter) WriteHeader(status int) {
	if w.void != nil {
		status = max(status, http.StatusInternalServerError)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *clientWriter) Write(p []byte) (int, error) {
	if w.mute {
		return len(p), nil
	}
	return w.ResponseWriter.Write(p)
}

// Unwrap lets a handler's deadlines reach the connection.
func (w *clientWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// divert returns the writer for the handler, which must be closed.
func (w *clientWriter) divert(recorder http.ResponseWriter) *handlerWriter {
	w.before = w.Header().Clone()
	return &handlerWriter{ResponseWriter: w.ResponseWriter, client: w, recorder: recorder, status: w.Status(), size: unwritten}
}

// unwritten is the Size of one of Gin's writers until its status is final.
const unwritten = -1

// A handlerWriter behaves as Gin's own writer, but writes to idemhttp's recorder.
type handlerWriter struct {
	// ResponseWriter is the client's, and serves only Header and CloseNotify.
	gin.ResponseWriter
	client   *clientWriter
	recorder http.ResponseWriter

	status, size int
	// chosen is true if status is the handler's, and not the one that it began with.
	chosen bool
	// failedLate is true if a 5xx came too late to be the status, as from an inner gin.Recovery.
	failedLate bool
}

func (w *handlerWriter) Status() int   { return w.status }
func (w *handlerWriter) Size() int     { return w.size }
func (w *handlerWriter) Written() bool { return w.size != unwritten }

// WriteHeader ignores the -1 with which Gin's renderers keep the status.
func (w *handlerWriter) WriteHeader(status int) {
	switch {
	case w.Written():
		w.failedLate = w.failedLate || status >= http.StatusInternalServerError
	case status > 0:
		w.status, w.chosen = status, true
	}
}

func (w *handlerWriter) WriteHeaderNow() {
	if !w.Written() {
		w.size = 0
		replace(w.recorder.Header(), w.Header())
		w.recorder.WriteHeader(w.status)
	}
}

func (w *handlerWriter) Write(p []byte) (int, error) {
	w.WriteHeaderNow()
	n, err := w.recorder.Write(p)
	w.size += n
	return n, err
}

func (w *handlerWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }

// Flush sends nothing before the commit.
func (w *handlerWriter) Flush() { w.WriteHeaderNow() }

// Hijack fails, and tells the recorder that the silence which follows is no success.
func (w *handlerWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.recorder).Hijack()
}

// Pusher returns nil, since a push would reach the client before the commit.
func (*handlerWriter) Pusher() http.Pusher { return nil }

// Unwrap is for [http.ResponseController].
func (w *handlerWriter) Unwrap() http.ResponseWriter { return w.recorder }

// close gives the recorder what it lacks, and takes the handler's headers off the client's writer.
func (w *handlerWriter) close() {
	// A 200 that nobody chose is left to Config.ImplicitOK, which refuses it once the request is cancelled.
	if w.chosen || w.status != http.StatusOK {
		w.WriteHeaderNow()
	}
	replace(w.recorder.Header(), w.Header()) // for trailers, and for that 200
	replace(w.Header(), w.client.before)
	w.client.before = nil
}

func replace(header, with http.Header) {
	clear(header)
	maps.Copy(header, with.Clone())
}

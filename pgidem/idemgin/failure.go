package idemgin

import (
	"errors"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// fail sees to it that a chain which has failed is neither stored nor sent as a success.
//
// Gin holds a status back until the first write, so outer middleware can replace the 500 that
// is set here. If none does, the client is still not told that undone work has succeeded.
func (m *middleware) fail(x *exchange, w *handlerWriter, r *http.Request) {
	// If the chain wrote no body, idemhttp's own, as for a 503, would be the first of two.
	x.client.mute = w.Size() <= 0
	switch {
	case w.Status() >= http.StatusBadRequest && !w.failedLate:
		// Config.Fate decides.
	case w.Written():
		x.client.mute, x.open = true, true
		w.served.Fail(errContradicted)
	default:
		w.WriteHeader(http.StatusInternalServerError)
		// SetFate would overrule the handler's own call, so it is used only where it must be.
		if m.fate != nil && m.fate(http.StatusInternalServerError) != idemhttp.RollBack {
			_ = idemhttp.SetFate(r.Context(), idemhttp.RollBack) // fails only where the request does
		}
		w.served.Warn(r.Context(), unrendered)
	}
}

var errContradicted = errors.New("idemgin: a handler began its response but also failed, so its writes are rolled back; " +
	"if it calls c.Error for what is no failure, take that out of c.Errors in a middleware after this one")

const (
	unrendered = "idemgin: a handler called c.Error and gave no status from 400 on, so its writes are rolled back whatever " +
		"outer middleware sends; if a refusal's writes must stay, as the count of failed logins must, " +
		"put the middleware that renders c.Errors after this one"
	bypassed = "idemgin: a response was sent before the commit, so its replay has no body; write it to c.Writer, " +
		"not through Engine.HandleContext or a writer that outer middleware has kept"
)

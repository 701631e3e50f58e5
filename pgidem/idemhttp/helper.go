package idemhttp

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// A Helper gives a handler that calls [pgidem.Do] in a transaction of its own the same
// answers and the same stored rows as [Middleware], which is built on it. Use one or
// the other on a route, not both.
type Helper struct {
	cfg      Config
	settings protocol.Settings
	// keySource names the key's header in a refusal.
	keySource      string
	defaultFate    bool
	warnedOfCoding sync.Once
	warnedOfBody   serve.Warning
	warnedUnkept   serve.Warning
}

// NewHelper returns a Helper, or an error if cfg is invalid.
func NewHelper(cfg Config) (*Helper, error) {
	defaultFate := cfg.Fate == nil
	settings, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	return &Helper{cfg: cfg, settings: settings, keySource: "The " + cfg.KeyHeader + " header", defaultFate: defaultFate}, nil
}

// A Request holds the arguments for [pgidem.Do] or [pgidem.Run]. Pass all three, with
// an fn that returns a [Response].
type Request struct {
	// Key has an empty Value if the client sent none.
	Key         pgidem.Key
	Fingerprint []byte
	// Options carry the Config. They make the call store a Response without its
	// cookies, apply Config.Fate, and remember nothing if there is no key.
	Options []pgidem.Option

	helper *Helper
	w      http.ResponseWriter
	r      *http.Request
	body   *spool.Spool
	// served is set once the middleware runs the handler.
	served *serve.Request
	// storeApart is true if the response is to be stored, and the work had no savepoint to go back to.
	storeApart bool
}

// Read checks the key, reads the whole body and replaces r.Body with a copy. Call it
// before taking a connection, so that a slow client holds none. If ok is false, Read
// has answered the request. Otherwise the caller must call Close.
func (h *Helper) Read(w http.ResponseWriter, r *http.Request) (req *Request, ok bool) {
	return h.read(w, r, h.newSpool(r))
}

func (h *Helper) read(w http.ResponseWriter, r *http.Request, body *spool.Spool) (req *Request, ok bool) {
	req = &Request{helper: h, w: w, r: r, body: body}
	defer func() {
		if !ok { // also after a panic in a function of the Config
			body.Close()
		}
	}()
	start, settings := time.Now(), h.settings
	settings.Route = route(r)
	if err := req.read(settings); err != nil {
		p, outcome := problemFor(err), claim.Invalid
		if p.Status >= http.StatusInternalServerError {
			outcome = claim.Error
		}
		if h.covers(r) {
			settings.Report(r.Context(), start, h.cfg.Operation(r), outcome, cmp.Or(p.Err, err))
		}
		h.refuse(w, r, err)
		return nil, false
	}
	return req, true
}

func (q *Request) read(settings protocol.Settings) (err error) {
	cfg, r := &q.helper.cfg, q.r
	if q.Key.Value, err = q.helper.keyValue(r, q.body); err != nil {
		return err
	}
	if q.Key.Scope, err = cfg.Scope(r); err == nil {
		err = record.CheckScope(q.Key.Scope)
	}
	if err != nil {
		return &problemError{internalError(fmt.Errorf("idemhttp: Config.Scope: %w", err))}
	}
	q.Key.Operation = cfg.Operation(r)

	settings.Keyless = q.Key.Value == ""
	if settings.Keyless {
		err = fill(q.body)
	} else {
		settings.LockOnly, err = q.fingerprint()
	}
	if err != nil {
		return err
	}
	r.Body = q.body.Copy()

	negotiated := false
	if settings.LockOnly {
		settings.TTL, settings.MayRewind = cfg.LockOnlyTTL, true
	} else if !settings.Keyless {
		if settings.TTL, err = q.ttl(settings.TTL); err != nil {
			return err
		}
		negotiated = offerOnlyGzip(r)
	}
	offerReadableFrames(r)
	settings.Replies = claim.Replies[Response]{
		Codec: record.Codec[Response]{
			Encode: func(response Response) ([]byte, error) { return encodeResponse(response, negotiated), nil },
			Decode: decodeResponse,
		},
		Judge: func(loan claim.Loan, response Response) (claim.Fate, error) {
			return q.judge(loan, response, &settings)
		},
	}
	q.Options = []pgidem.Option{func(s *protocol.Settings) error {
		*s = settings
		return nil
	}}
	return nil
}

// fingerprint reads the body through Config.Fingerprint, and then to its end.
func (q *Request) fingerprint() (lockOnly bool, err error) {
	cfg := &q.helper.cfg
	var (
		fingerprint    []byte
		fingerprintErr error
	)
	switch err := q.helper.inspect(q.r, q.body, cfg.LockOnlyBytes, func(r *http.Request) { fingerprint, fingerprintErr = cfg.Fingerprint(r) }); {
	case err != nil:
		return false, err
	case errors.Is(fingerprintErr, spool.ErrConsumed):
		return false, fingerprintErr
	case cfg.LockOnlyBytes > 0 && q.body.Size() > cfg.LockOnlyBytes:
		return true, nil
	case fingerprintErr != nil:
		return false, unreadable(fingerprintErr)
	}
	q.Fingerprint = fingerprint
	return false, nil
}

// ttl asks Config.TTL, if there is one, how long to keep the response.
func (q *Request) ttl(otherwise time.Duration) (ttl time.Duration, err error) {
	if choose := q.helper.cfg.TTL; choose != nil {
		err = q.helper.inspect(q.r, q.body, 0, func(r *http.Request) { ttl = choose(r) })
	}
	if err == nil && ttl < 0 {
		err = fmt.Errorf("idemhttp: Config.TTL returned %v, which is negative", ttl)
	}
	return cmp.Or(ttl, otherwise), err
}

// Write answers the request with the result, or with the problem that err stands for.
// Call it once the transaction has committed; if that failed, pass the commit's error.
func (q *Request) Write(result pgidem.Result[Response], err error) {
	if err != nil {
		q.helper.refuse(q.w, q.r, err)
		return
	}
	marker := ""
	if result.Replayed {
		marker = q.helper.cfg.ReplayHeader
	}
	result.Value.send(q.w, q.r, marker)
}

// Close frees the copy of the body.
func (q *Request) Close() { q.body.Close() }

func (h *Helper) logger() *slog.Logger { return cmp.Or(h.cfg.Logger, slog.Default()) }

func (h *Helper) covers(r *http.Request) bool { return slices.Contains(h.cfg.Methods, r.Method) }

// route names r's endpoint with nothing that the client is free to choose.
func route(r *http.Request) string {
	if strings.ContainsAny(r.Pattern, " \t") { // it has its method
		return r.Pattern
	}
	return strings.TrimSpace(r.Method + " " + r.Pattern)
}

// logName names r's endpoint in a warning.
func logName(r *http.Request) string { return serve.Name(route(r), unroutedPath(r)) }

// unroutedPath is r's path, if the router has set no pattern.
func unroutedPath(r *http.Request) string {
	if r.Pattern != "" {
		return ""
	}
	return r.URL.EscapedPath()
}

// removeForm deletes the files of a form parsed on r, a copy of a request. net/http
// does that only for the original.
func removeForm(r *http.Request, inherited *multipart.Form) {
	if r.MultipartForm != nil && r.MultipartForm != inherited {
		_ = r.MultipartForm.RemoveAll()
	}
}

package idemhttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"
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
	limits   limits
	// keySource names the key's header in a refusal.
	keySource string
	// These say what the Config had before its defaults were filled in.
	hasOperation bool
	keylessLimit int64
	warnings     serve.Warnings
}

// NewHelper returns a Helper, or an error if cfg is invalid.
func NewHelper(cfg Config) (*Helper, error) {
	h := &Helper{hasOperation: cfg.Operation != nil, keylessLimit: cfg.MaxRequestBytes}
	settings, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	h.cfg, h.settings, h.keySource, h.warnings.Logger = cfg, settings, "The "+cfg.KeyHeader+" header", cfg.Logger
	h.limits = cfg.limits()
	return h, nil
}

// A Request holds the arguments for [pgidem.Do] or [pgidem.Run]. Pass all three, with
// an fn that returns a [Response].
type Request struct {
	// Key has an empty Value if the client sent none. Its Scope is then empty too, unless Config.KeylessTx is set.
	Key         pgidem.Key
	Fingerprint []byte
	// Options carry the Config. They make the call store a Response without its
	// cookies, apply Config.Fate, and remember nothing if there is no key.
	Options []pgidem.Option

	helper   *Helper
	settings protocol.Settings
	start    time.Time
	w        http.ResponseWriter
	r        *http.Request
	body     *spool.Spool
	// answer has the body of the response, and leave is set while the request is in a spool.Room.
	answer spool.Buffer
	leave  func()
	// served is set once the middleware runs the handler.
	served *serve.Request
	// storeApart is true if the response is to be stored, and the work had no savepoint to go back to.
	storeApart bool
}

// Read checks the key, reads the whole body and replaces r.Body with a copy. Call it
// before taking a connection, so that a slow client holds none. If ok is false, Read
// has answered the request. Otherwise the caller must call Close.
func (h *Helper) Read(w http.ResponseWriter, r *http.Request) (req *Request, ok bool) {
	req = h.newRequest(w, r)
	defer func(req *Request) {
		if !ok { // also after a panic in a function of the Config
			req.Close()
		}
	}(req)
	err := req.readKey()
	if err == nil {
		err = req.prepareAttempt()
	}
	if err != nil {
		req.reject(err)
		return nil, false
	}
	req.Options = []pgidem.Option{func(s *protocol.Settings) error {
		*s = req.settings
		return nil
	}}
	return req, true
}

func (h *Helper) newRequest(w http.ResponseWriter, r *http.Request) *Request {
	q := &Request{helper: h, settings: h.settings, start: time.Now(), w: w, r: r}
	q.body = spool.New(r, h.cfg.MaxRequestBytes, h.limits.request)
	q.answer.Limits = h.limits.response
	q.settings.Route, q.settings.BeforeLargeResult = route(r), q.beforeLargeReplay
	return q
}

// reject answers a request that has not come as far as an attempt.
func (q *Request) reject(err error) {
	h, p, outcome := q.helper, problemFor(err), protocol.Invalid
	if p.Status >= http.StatusInternalServerError {
		outcome = protocol.Error
	}
	if h.covers(q.r) {
		q.settings.Report(q.r.Context(), q.start, h.cfg.Operation(q.r), outcome, cmp.Or(p.Err, err))
	}
	h.refuse(q.w, q.r, err)
}

// askScope calls Config.Scope with ctx, and keeps what that has read of the body or parsed of it.
func (q *Request) askScope(ctx context.Context) (string, error) {
	r, asked := q.r, q.r.WithContext(ctx)
	scope, err := q.helper.cfg.Scope(asked)
	r.Body, r.Form, r.PostForm, r.MultipartForm = asked.Body, asked.Form, asked.PostForm, asked.MultipartForm
	return scope, err
}

func scopeProblem(err error) error {
	return &problemError{internalError(fmt.Errorf("idemhttp: %w", err))}
}

// prepareAttempt reads all that an attempt needs but for the key.
func (q *Request) prepareAttempt() (err error) {
	cfg, r, settings := &q.helper.cfg, q.r, &q.settings
	if !settings.Keyless || cfg.KeylessTx {
		if q.Key.Scope, err = serve.Scope(r.Context(), !settings.Keyless, q.askScope); err != nil {
			return scopeProblem(err)
		}
	}
	q.Key.Operation = cfg.Operation(r)

	if err := fill(q.body); err != nil {
		return err
	}
	r.Body = q.body.Copy()
	settings.LockOnly = !settings.Keyless && cfg.LockOnlyBytes > 0 && q.body.Size() > cfg.LockOnlyBytes

	negotiated := false
	if settings.LockOnly {
		settings.TTL, settings.OrdinaryTTL, settings.MayRewind = cfg.LockOnlyTTL, settings.TTL, true
	} else if !settings.Keyless {
		if err := q.fingerprint(); err != nil {
			return err
		}
		if settings.TTL, err = q.ttl(settings.TTL); err != nil {
			return err
		}
		negotiated = offerOnlyGzip(r)
	}
	offerReadableFrames(r)
	q.setReplies(negotiated)
	return nil
}

// setReplies says how the response is judged and stored.
func (q *Request) setReplies(negotiated bool) {
	encode := func(response Response) ([]byte, error) {
		response.sentTo = q.sentTo()
		return encodeResponse(response, negotiated), nil
	}
	decode := func(data []byte) (Response, error) {
		response, err := decodeResponse(data)
		if here := q.sentTo(); here != "" && response.sentTo != "" && here != response.sentTo {
			return Response{}, pgidem.ErrMismatch
		}
		return response, err
	}
	q.settings.Replies = claim.Replies[Response]{Codec: record.Codec[Response]{Encode: encode, Decode: decode}, Judge: q.judge}
}

// fingerprint asks Config.Fingerprint.
func (q *Request) fingerprint() (err error) {
	bodyErr := q.inspect(func(r *http.Request) { q.Fingerprint, err = q.helper.cfg.Fingerprint(r) })
	if err != nil && !errors.Is(err, spool.ErrConsumed) {
		err = unreadable(err)
	}
	return cmp.Or(bodyErr, err)
}

// ttl asks Config.TTL, if there is one, how long to keep the response.
func (q *Request) ttl(otherwise time.Duration) (ttl time.Duration, err error) {
	if choose := q.helper.cfg.TTL; choose != nil {
		err = q.inspect(func(r *http.Request) { ttl = choose(r) })
	}
	if err == nil && ttl < 0 {
		err = fmt.Errorf("idemhttp: Config.TTL returned %v, which is negative", ttl)
	}
	return cmp.Or(ttl, otherwise), err
}

// Write answers the request with the result, or with the problem that err stands for.
// Call it once the transaction has committed; if that failed, pass the commit's error.
func (q *Request) Write(result pgidem.Result[Response], err error) {
	defer q.Close()
	if err == nil {
		err = q.putAside(&result.Value, result.Replayed)
	}
	q.leaveRoom()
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

// Close frees the copies of the bodies, unless Write has.
func (q *Request) Close() {
	q.leaveRoom()
	q.body.Close()
	q.answer.Close()
}

func (h *Helper) covers(r *http.Request) bool { return slices.Contains(h.cfg.Methods, r.Method) }

// route names r's endpoint with nothing that the client is free to choose.
func route(r *http.Request) string {
	if strings.ContainsAny(r.Pattern, " \t") { // it has its method
		return r.Pattern
	}
	return strings.TrimSpace(r.Method + " " + r.Pattern)
}

func (q *Request) warn(ctx context.Context, message string, args ...any) {
	q.helper.warnings.Log(ctx, route(q.r), unroutedPath(q.r), message, args...)
}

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

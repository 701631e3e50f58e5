package idemhttp

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// gRPC, gRPC-Web and Connect's streams answer 200 however a call ends, and say the rest
// in a trailer or in the body's last frame.
const (
	typeGRPC    = "application/grpc"
	typeWeb     = "application/grpc-web"
	typeWebText = "application/grpc-web-text"
	typeConnect = "application/connect"

	frameCompressed = 0x01
	frameConnectEnd = 0x02
	frameWebTrailer = 0x80
)

// rpcCodes has, at each gRPC code, Connect's name for it and the equivalent HTTP status.
var rpcCodes = []struct {
	name   string
	status int
}{
	{"ok", 200},
	{"canceled", 499},
	{"unknown", 500},
	{"invalid_argument", 400},
	{"deadline_exceeded", 504},
	{"not_found", 404},
	{"already_exists", 409},
	{"permission_denied", 403},
	{"resource_exhausted", 429},
	{"failed_precondition", 400},
	{"aborted", 409},
	{"out_of_range", 400},
	{"unimplemented", 501},
	{"internal", 500},
	{"unavailable", 503},
	{"data_loss", 500},
	{"unauthenticated", 401},
}

var errCoding = errors.New("idemhttp: cannot tell whether the RPC has failed, so it is rolled back; have the handler compress with gzip or not at all")

// statusOf returns the status that a response is judged by: its own or, for an RPC, the
// equivalent of how the call ended. outer holds the headers of outer middleware.
func statusOf(outer http.Header, resp Response) (int, error) {
	if status := cmp.Or(resp.Status, http.StatusOK); status != http.StatusOK {
		return status, nil
	}
	status, err := resp.rpcStatus(rpcType(cmp.Or(valueOf(resp.Header, "Content-Type"), outer.Get("Content-Type"))))
	if err != nil && !errors.Is(err, errCoding) { // its client sees a failure too
		return http.StatusInternalServerError, nil
	}
	return status, err
}

// rpcType returns one of the types above, or "".
func rpcType(contentType string) string {
	if end := strings.IndexAny(contentType, "+; "); end >= 0 {
		contentType = contentType[:end]
	}
	for _, known := range []string{typeGRPC, typeWeb, typeWebText, typeConnect} {
		if strings.EqualFold(contentType, known) {
			return known
		}
	}
	return ""
}

// rpcStatus looks where a client would: the last frame, then trailers, then headers.
func (resp Response) rpcStatus(kind string) (int, error) {
	if kind == typeConnect {
		end, err := resp.endFrame(kind, frameConnectEnd, "Connect-Content-Encoding")
		if err != nil {
			return 0, err
		}
		return connectStatus(end)
	}
	var code string
	if (kind == typeWeb || kind == typeWebText) && len(resp.Body) > 0 {
		block, err := resp.endFrame(kind, frameWebTrailer, "Grpc-Encoding")
		if err != nil {
			return 0, err
		}
		for line := range strings.Lines(string(block)) {
			if name, value, _ := strings.Cut(line, ":"); strings.EqualFold(strings.TrimSpace(name), "Grpc-Status") {
				code = strings.TrimSpace(value)
			}
		}
	}
	for _, header := range []http.Header{resp.trailer, resp.Header} {
		code = cmp.Or(code, valueOf(header, http.TrailerPrefix+"Grpc-Status"), valueOf(header, "Grpc-Status"))
	}
	if code == "" && kind == "" {
		return http.StatusOK, nil
	}
	if n, err := strconv.Atoi(code); err == nil && n >= 0 && n < len(rpcCodes) {
		return rpcCodes[n].status, nil
	}
	return http.StatusInternalServerError, nil
}

func connectStatus(end []byte) (int, error) {
	var message struct{ Error *struct{ Code string } }
	if err := json.Unmarshal(end, &message); err != nil || message.Error == nil {
		return http.StatusOK, err
	}
	for _, code := range rpcCodes[1:] {
		if code.name == message.Error.Code {
			return code.status, nil
		}
	}
	return http.StatusInternalServerError, nil
}

// endFrame returns what the first frame with the given flag holds, or nil if there is none.
func (resp Response) endFrame(kind string, flag byte, codingHeader string) ([]byte, error) {
	body, err := decompress(valueOf(resp.Header, "Content-Encoding"), resp.Body)
	if err == nil && kind == typeWebText {
		body, err = decodeText(body)
	}
	if err != nil {
		return nil, err
	}
	for len(body) > 0 {
		if len(body) < 5 || int64(binary.BigEndian.Uint32(body[1:])) > int64(len(body)-5) {
			return nil, io.ErrUnexpectedEOF
		}
		flags, end := body[0], 5+int(binary.BigEndian.Uint32(body[1:]))
		switch {
		case flags&flag == 0:
			body = body[end:]
		case flags&frameCompressed == 0:
			return body[5:end], nil
		default:
			return decompress(valueOf(resp.Header, codingHeader), body[5:end])
		}
	}
	return nil, nil
}

// decodeText decodes base64 that is padded wherever its writer flushed.
func decodeText(text []byte) (plain []byte, err error) {
	for piece := range bytes.SplitSeq(text, []byte("=")) {
		if plain, err = base64.RawStdEncoding.AppendDecode(plain, piece); err != nil {
			return nil, err
		}
	}
	return plain, nil
}

func decompress(coding string, data []byte) (_ []byte, err error) {
	var plain io.Reader
	switch strings.ToLower(coding) {
	case "", "identity":
		return data, nil
	case "gzip", "x-gzip":
		plain, err = gzip.NewReader(bytes.NewReader(data))
	case "deflate":
		plain, err = zlib.NewReader(bytes.NewReader(data))
	default:
		err = fmt.Errorf("%w, and not with %q", errCoding, coding)
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(plain, record.MaxResultBytes))
}

// offerReadableFrames narrows the codings that r accepts to gzip, if the status of its
// call will be in the body.
func offerReadableFrames(r *http.Request) {
	if kind := rpcType(r.Header.Get("Content-Type")); kind == "" || kind == typeGRPC {
		return
	}
	offerOnlyGzip(r)
	r.Header = r.Header.Clone()
	for _, name := range []string{"Grpc-Accept-Encoding", "Connect-Accept-Encoding"} {
		if slices.Contains(listed(r.Header, name), "Gzip") {
			r.Header.Set(name, "gzip")
		} else {
			r.Header.Del(name)
		}
	}
}

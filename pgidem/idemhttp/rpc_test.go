package idemhttp_test

import (
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func frame(flags byte, payload string) string {
	return string(binary.BigEndian.AppendUint32([]byte{flags}, uint32(len(payload)))) + payload
}

func compressed[W io.WriteCloser](newWriter func(io.Writer) W, plain string) string {
	var b strings.Builder
	w := newWriter(&b)
	_, _ = io.WriteString(w, plain)
	_ = w.Close()
	return b.String()
}

// rpcReply is a 200. Its header and trailer alternate names and values.
type rpcReply struct {
	contentType, body string
	header, trailer   []string
}

func (reply rpcReply) write(w http.ResponseWriter) {
	set := func(pairs []string) {
		for i := 0; i < len(pairs); i += 2 {
			w.Header()[pairs[i]] = []string{pairs[i+1]}
		}
	}
	w.Header().Set("Content-Type", "application/"+reply.contentType)
	set(reply.header)
	fmt.Fprint(w, reply.body)
	set(reply.trailer)
}

// rpcReplies has each way to say that a call succeeded or, with the code 5, found nothing.
func rpcReplies(code string) map[string]rpcReply {
	message, block := frame(0, "\x80 grpc-status: 9\r\n"), "grpc-message: x\r\nGrpc-Status:"+code+"\r\n"
	end := map[string]string{"0": `{"metadata":{"error":["x"]}}`, "5": `{"error":{"code":"not_found"}}`}[code]
	web, text := message+frame(0x80, block), func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	return map[string]rpcReply{
		"header":       {"grpc", "", []string{"Grpc-Status", code}, nil},
		"lower case":   {"grpc-web", "", []string{"grpc-status", code}, nil},
		"declared":     {"grpc+proto", message, []string{"Trailer", "grpc-message, grpc-status"}, []string{"Grpc-Status", code}},
		"overwritten":  {"grpc", message, []string{"Trailer", "Grpc-Status", "Grpc-Status", "2"}, []string{"Grpc-Status", code}},
		"prefixed":     {"grpc", message, nil, []string{http.TrailerPrefix + "grpc-status", code}},
		"web":          {"gRPC-Web+proto; charset=utf-8", web, nil, nil},
		"web gzip":     {"grpc-web", message + frame(0x81, compressed(gzip.NewWriter, block)), []string{"Grpc-Encoding", "gzip"}, nil},
		"web deflate":  {"grpc-web", message + frame(0x81, compressed(zlib.NewWriter, block)), []string{"Grpc-Encoding", "deflate"}, nil},
		"whole gzip":   {"grpc-web", compressed(gzip.NewWriter, web), []string{"Content-Encoding", "gzip"}, nil},
		"text":         {"grpc-web-text", text(web), nil, nil},
		"text, padded": {"grpc-web-text+proto", text(web[:1]) + text(web[1:30]) + text(web[30:]), nil, nil},
		"connect":      {"connect+json", message + frame(2, end), nil, nil},
		"connect gzip": {"connect+proto", message + frame(3, compressed(gzip.NewWriter, end)), []string{"Connect-Content-Encoding", "gzip"}, nil},
	}
}

func TestFailedRPCsRollBack(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, r *http.Request) {
		rpcReplies(r.Header.Get("X-Code"))[r.Header.Get("X-Way")].write(w)
	})
	orders := 0
	for way := range rpcReplies("0") {
		r := request{key: "the " + strings.ReplaceAll(way, ",", "")}.with("X-Way", way)
		s.fresh(r.with("X-Code", "5"), 200)
		s.fresh(request{noKey: true}.with("X-Way", way, "X-Code", "5"), 200)
		testdb.Equal(t, way+": orders", testdb.Value[int](t, s.pool, "SELECT count(*) FROM orders"), orders)
		s.replays(r, s.fresh(r.with("X-Code", "0"), 200))
		orders++
	}
	testdb.Rows(t, s.pool, orders, orders)
}

func TestFateSeesTheEquivalentStatus(t *testing.T) {
	t.Parallel()
	var (
		reply  atomic.Pointer[rpcReply]
		judged atomic.Int64
	)
	s := serve(t, idemhttp.Config{Fate: func(status int) idemhttp.Fate {
		judged.Store(int64(status))
		return idemhttp.RollBackAndStore
	}}, func(w http.ResponseWriter, r *http.Request) {
		if sql := r.Header.Get("X-SQL"); sql != "" {
			_ = execInTx(r.Context(), sql)
		}
		w.Header().Set("X-Offered", r.Header.Get("Grpc-Accept-Encoding"))
		reply.Load().write(w)
	})
	status := func(code string) rpcReply { return rpcReply{"grpc", "", []string{"Grpc-Status", code}, nil} }
	zstd := rpcReply{"grpc-web", frame(0x81, "?"), []string{"Grpc-Encoding", "zstd"}, nil}
	for i, c := range []struct {
		reply rpcReply
		want  int64
	}{
		{status("0"), 200},
		{status("1"), 499},
		{status("3"), 400},
		{status("6"), 409},
		{status("14"), 503},
		{status("16"), 401},
		{status("17"), 500},
		{status("-1"), 500},
		{status("ok"), 500},
		{rpcReply{"connect+json", frame(2, `{"error":{"code":"permission_denied"}}`), nil, nil}, 403},
		// A client takes a call that never says how it ended for a failure.
		{rpcReply{"grpc", frame(0, "x"), nil, []string{"Grpc-Status", "0"}}, 500},
		{rpcReply{"grpc-web", frame(0x80, "grpc-status: 0")[:9], nil, nil}, 500},
		{rpcReply{"grpc-web-text", "!", nil, nil}, 500},
		{rpcReply{"connect+json", frame(0, "{}"), nil, nil}, 500},
		{rpcReply{"connect+json", frame(2, `{"error":{}}`), nil, nil}, 500},
		{rpcReply{"octet-stream", frame(0x80, "grpc-status: 5"), nil, nil}, 200},
		{rpcReply{"grpcish", "", nil, nil}, 200},
	} {
		reply.Store(&c.reply)
		r := request{key: fmt.Sprint(i)}
		s.replays(r, s.fresh(r, 200))
		testdb.Equal(t, fmt.Sprintf("the status of %q", c.reply), judged.Load(), c.want)
	}
	reply.Store(&zstd)
	orders := testdb.Value[int](t, s.pool, "SELECT count(*) FROM orders")
	for range 2 {
		s.isProblem(s.fresh(request{key: "zstd"}, 500), 500, idemhttp.CodeInternalError)
	}
	s.logged("compress with gzip")
	testdb.Equal(t, "orders", testdb.Value[int](t, s.pool, "SELECT count(*) FROM orders"), orders)

	reply.Store(new(status("0")))
	offer := request{noKey: true}.with("Content-Type", "application/grpc-web", "Grpc-Accept-Encoding", "zstd, gzip")
	testdb.Equal(t, "offer", s.fresh(offer, 200).Header.Get("X-Offered"), "gzip")

	reply.Store(new(status("13")))
	s.isProblem(s.send(request{}.with("X-SQL", "DO 'BEGIN RAISE serialization_failure; END'")), 503, idemhttp.CodeUnavailable)
	s.fresh(request{}, 200)
}

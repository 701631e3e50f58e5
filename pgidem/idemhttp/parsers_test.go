package idemhttp

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/google/go-cmp/cmp"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/internal/digest"
)

func fingerprintOf(t testing.TB, fingerprint func(*http.Request) ([]byte, error), query, contentType string, body io.Reader) string {
	t.Helper()
	r := httptest.NewRequest(http.MethodPost, "/", body)
	r.URL.RawQuery = query
	r.Header.Set("Content-Type", contentType)
	got, err := fingerprint(r)
	testdb.Must(t, err)
	return string(got)
}

func canonical(t testing.TB, body string) string {
	t.Helper()
	return fingerprintOf(t, CanonicalJSON, "", "application/json", strings.NewReader(body))
}

func parts(t testing.TB, boundary string, body io.Reader) string {
	t.Helper()
	return fingerprintOf(t, DefaultFingerprint, "", "Multipart/Form-Data; boundary="+boundary, body)
}

func nested(depth int, inside string) string {
	return strings.Repeat("[", depth) + inside + strings.Repeat("]", depth)
}

var jsonPairs = []struct {
	a, b string
	same bool
}{
	{`{"a":1,"b":{"c":[true,null],"d":""}}`, "\r\n{ \"b\": {\"d\":\"\", \"c\": [ true,\tnull ]}, \"a\": 1 } ", true},
	{`{"é":"/😀"}`, `{"\u00e9":"\/\ud83d\ude00"}`, true},
	{nested(100, ""), nested(100, " "), true},
	{nested(101, ""), nested(101, " "), false},
	{`[1,2]`, `[2,1]`, false},
	{`[1,2]`, `[12]`, false},
	{`[[],1]`, `[[1]]`, false},
	{`9223372036854775808`, `9223372036854775809`, false},
	{`1`, `1.0`, false},
	{`1`, `"1"`, false},
	{`true`, `false`, false},
	{`{"a":null}`, `{}`, false},
	{`{}`, `[]`, false},
	{`{"a":1,"a":2}`, `{"a":2,"a":1}`, false},
	{`{"a":1,"a":2}`, `{"a":2}`, false},
	{`{"k":1,"\u212a":2}`, `{"\u212a":2,"k":1}`, false},
	{`{"a":1}`, `{"A":1}`, false},
	{`"\ud800"`, `"\ud801"`, false},
	{"{\"\xff\":1}", "{\"\xfe\":1}", false},
	{`{} 1`, `{} 2`, false},
	{"\xef\xbb\xbf{}", `{}`, false},
}

func TestCanonicalJSON(t *testing.T) {
	t.Parallel()
	for _, pair := range jsonPairs {
		testdb.Equal(t, pair.a+" is "+pair.b, canonical(t, pair.a) == canonical(t, pair.b), pair.same)
	}
	padded := func(size int) string { return "{}" + strings.Repeat(" ", size-2) }
	testdb.Equal(t, "at the limit", canonical(t, padded(1<<20)) == canonical(t, "{}"), true)
	testdb.Equal(t, "past the limit", canonical(t, padded(1<<20+1)) == canonical(t, "{}"), false)
}

func FuzzCanonicalJSON(f *testing.F) {
	for _, pair := range jsonPairs {
		f.Add(pair.a, pair.b)
	}
	parse := func(text string) (value any, err error) {
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.UseNumber()
		err = decoder.Decode(&value)
		return value, err
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		valueA, errA := parse(a)
		valueB, errB := parse(b)
		if a != b && canonical(t, a) == canonical(t, b) && (errA != nil || errB != nil || !reflect.DeepEqual(valueA, valueB)) {
			t.Errorf("%q and %q share a fingerprint", a, b)
		}
		if _, ok := digest.JSON([]byte(a)); ok && len(a) < 1000 {
			respelt, err := json.MarshalIndent(valueA, "", " ")
			if err != nil || canonical(t, string(respelt)) != canonical(t, a) {
				t.Errorf("%q and %q differ: %v", a, respelt, err)
			}
		}
	})
}

func fields(t testing.TB, body string) string {
	t.Helper()
	return fingerprintOf(t, CanonicalForm, "", "Application/X-WWW-Form-Urlencoded ; charset=utf-8", strings.NewReader(body))
}

func TestCanonicalForm(t *testing.T) {
	t.Parallel()
	pad := func(size int) string { return strings.Repeat("x", size-len("a=1&b=")) }
	for _, pair := range []struct {
		a, b string
		same bool
	}{
		{"a=1&b=2&a=3", "b=2&%61=1&a=3&", true},
		{"a=x+%c3%a9&b", "a=x%20é&b=", true},
		{"a[]=1&b[c]=2", "b%5Bc%5D=2&a[]=1", true},
		{"a=1&b=" + pad(1<<20), "b=" + pad(1<<20) + "&a=1", true},
		{"a=1&b=" + pad(1<<20+1), "b=" + pad(1<<20+1) + "&a=1", false},
		{"a=1&a=2", "a=2&a=1", false},
		{"a=1&a=1", "a=1", false},
		{"a=1&b=2", "a=1%26b%3D2", false},
		{"a=1&b=", "a=1", false},
		{"a=+", "a=%2B", false},
		{"a=%e9", "a=%e8", false},
		{"a=1&b=%zz", "a=1&b=%zy", false},
		{"a=1&b=2;c=3", "a=1&b=2;c=4", false},
		{`{"a":"1+1"}`, `{"a":"1 1"}`, false},
		{"i[][a]=1&i[][b]=2&i[][a]=3", "i[][a]=1&i[][a]=3&i[][b]=2", false},
	} {
		testdb.Equal(t, fmt.Sprintf("%.30s is %.30s", pair.a, pair.b), fields(t, pair.a) == fields(t, pair.b), pair.same)
	}
	for _, contentType := range []string{"", "text/plain", "multipart/form-data; boundary=b"} {
		of := func(fingerprint func(*http.Request) ([]byte, error)) string {
			return fingerprintOf(t, fingerprint, "q=1", contentType, strings.NewReader(form("b", field+"1")))
		}
		testdb.Equal(t, contentType, of(CanonicalForm), of(DefaultFingerprint))
	}
}

// form writes parts, each its headers and content, under a boundary.
func form(boundary string, parts ...string) string {
	return "--" + boundary + "\r\n" + strings.Join(parts, "\r\n--"+boundary+"\r\n") + "\r\n--" + boundary + "--\r\n"
}

const field = "Content-Disposition: form-data; name=a\r\n\r\n"

func TestMultipartFingerprint(t *testing.T) {
	t.Parallel()
	of := func(boundary string, each ...string) string {
		return parts(t, boundary, strings.NewReader(form(boundary, each...)))
	}
	many := func(n int) []string { return strings.Split(strings.Repeat(field+"|", n-1)+field, "|") }
	bigHeader := func(size int) []string { return []string{"X: " + strings.Repeat("x", size) + "\r\n\r\n"} }
	for name, c := range map[string]struct {
		parts   []string
		byParts bool
	}{
		"1000 parts": {many(1000), true}, "1001 parts": {many(1001), false},
		"60 KiB of headers": {bigHeader(60 << 10), true}, "80 KiB of headers": {bigHeader(80 << 10), false},
		"a bad header": {[]string{"no colon\r\n\r\n"}, false},
	} {
		testdb.Equal(t, name, of("one", c.parts...) == of("another", c.parts...), c.byParts)
	}

	seen := map[string]bool{}
	for i, fingerprint := range []string{
		of("b", field+"1", field+"2"), of("b", field+"2", field+"1"), of("b", field+"12"), of("b", field+"12", field),
		of("b", strings.Replace(field, "=a", "=b", 1)+"12"), of("b", "Content-Type: text/html\r\n"+field+"12"),
		parts(t, "b", strings.NewReader("--b\r\n"+field+"12")),
		parts(t, "c", strings.NewReader("--b\r\n"+field+"12")),
		fingerprintOf(t, DefaultFingerprint, "", "multipart/mixed; boundary=b", strings.NewReader(form("b", field+"12"))),
		fingerprintOf(t, DefaultFingerprint, "", "text/plain", strings.NewReader(form("b", field+"12"))),
	} {
		if seen[fingerprint] {
			t.Errorf("body %d shares a fingerprint with an earlier one", i)
		}
		seen[fingerprint] = true
	}
}

func FuzzMultipart(f *testing.F) {
	f.Add(form("b", field+"1", field), "preamble\r\n"+form("b", field+"1", field))
	f.Add("--b\n"+field+"1\n--b--", "--b\r\n"+field+"1\r\n--b\r\nX")
	read := func(body string) (seen []string) {
		reader := multipart.NewReader(strings.NewReader(body), "b")
		for {
			part, err := reader.NextPart()
			if err != nil {
				return append(seen, err.Error())
			}
			content, err := io.ReadAll(part)
			seen = append(seen, fmt.Sprintf("%q %q %v", part.Header, content, err))
		}
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		fingerprint := parts(t, "b", strings.NewReader(a))
		if fingerprint != parts(t, "b", iotest.OneByteReader(strings.NewReader(a))) {
			t.Errorf("the fingerprint of %q depends on how it arrives", a)
		}
		if fingerprint == parts(t, "b", strings.NewReader(b)) {
			testdb.Equal(t, "parts under one fingerprint", read(a), read(b))
		}
	})
}

func TestUnparsedQueries(t *testing.T) {
	t.Parallel()
	for a, b := range map[string]string{"a=%zz": "a=%zy", "a=1;b=2": "a=1;b=3", "a=1&%61=2": "%61=2&a=1", "dry=1": ""} {
		if fingerprintOf(t, DefaultFingerprint, a, "", nil) == fingerprintOf(t, DefaultFingerprint, b, "", nil) {
			t.Errorf("%q and %q share a fingerprint", a, b)
		}
	}
}

var goldenResponse = Response{
	Status: 201, Header: http.Header{"B": {"1", "2"}, "A": nil}, Body: []byte("hi"),
	added: http.Header{"Vary": {"X"}}, trailer: http.Header{}, negotiated: true,
}

func FuzzStoredResponse(f *testing.F) {
	f.Add(encodeResponse(goldenResponse, true))
	f.Add([]byte("\x01\x00\xc8\x01\xff\xff\xff\xff\x0f"))
	f.Fuzz(func(t *testing.T, data []byte) {
		response, err := decodeResponse(data)
		if err != nil {
			return
		}
		stored := encodeResponse(response, response.negotiated)
		again, err := decodeResponse(stored)
		if err != nil || again.Status != response.Status || !bytes.Equal(again.Body, response.Body) ||
			!bytes.Equal(encodeResponse(again, again.negotiated), stored) {
			t.Errorf("%x does not survive storage: %v", data, err)
		}
	})
}

// Two releases run side by side during a deploy, so none of these bytes may change.
func TestGoldenFormats(t *testing.T) {
	t.Parallel()
	const stored = "\x01\x01\xc9\x01" + "\x02\x01A\x00\x01B\x02\x011\x012" + "\x01\x04Vary\x01\x01X" + "\x00" + "hi"
	testdb.Equal(t, "stored", string(encodeResponse(goldenResponse, true)), stored)
	decoded, err := decodeResponse([]byte(stored))
	testdb.Must(t, err)
	if diff := cmp.Diff(goldenResponse, decoded, cmp.AllowUnexported(Response{})); diff != "" {
		t.Error(diff)
	}

	for want, got := range map[string]string{
		"6207613d3126623d32230d8358dc8e8890b4c58deeb62912ee2f20357ae92a5cc861b98e68fe31acb5": fingerprintOf(t, DefaultFingerprint, "b=2&a=1", "", strings.NewReader("body")),
		"6600699c5867bcddb8a55cede4e45d0ca569b3f906aa6deec679d621643529db2e1a":               fields(t, "b=2&a=x%20y&b=1"),
		"7000bc616412538dbaf23522e2e9852353459550142403a3fce20be6160e3555f972":               parts(t, "b", strings.NewReader(form("b", "X: y\r\n\r\n1"))),
		"6a009175440c1c94f9f8a56f30d27505ffc1dab8ed97849dc7128b294076f7941e2f":               canonical(t, `{"b":[1,true,false,null],"a":"x"}`),
	} {
		testdb.Equal(t, "fingerprint", hex.EncodeToString([]byte(got)), want)
	}
}

func BenchmarkFingerprint(b *testing.B) {
	for _, size := range []int{1 << 10, 1 << 15, 1 << 20} {
		object := `{"a":[1,"b"]},`
		for name, body := range map[string]string{
			"bytes":     strings.Repeat("x", size),
			"multipart": form("b", field+strings.Repeat("x", size)),
			"json":      nested(98, strings.Repeat(object, (size-200)/len(object))+"0"),
		} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				b.SetBytes(int64(len(body)))
				for b.Loop() {
					fingerprintOf(b, CanonicalJSON, "", "multipart/form-data; boundary=b", strings.NewReader(body))
				}
			})
		}
	}
}

package rpc

import (
	"bytes"
	"context"
	"math"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

func TestBytesWithNoSchemaCountAsTheyAre(t *testing.T) {
	for name, pair := range map[string][2]proto.Message{
		"an Any":           {fromText(t, newer, `any {type_url: "/x" value: "0182"}`), fromText(t, newer, `any {type_url: "/x" value: "8201"}`)},
		"a zero in an Any": {fromText(t, newer, `any {type_url: "/x"}`), fromText(t, newer, `any {type_url: "/x" value: "0\0"}`)},
		"an unknown text":  {fromWire(t, older, "\x12\x040182"), fromWire(t, older, "\x12\x048201")},
		"an unknown list":  {fromWire(t, older, "\x12\x02\x08\x01\x12\x02\x08\x02"), fromWire(t, older, "\x12\x02\x08\x02\x12\x02\x08\x01")},
	} {
		if bytes.Equal(fingerprint(pair[0]), fingerprint(pair[1])) {
			t.Errorf("%s: the fingerprints are equal", name)
		}
	}
}

func TestTheExactFingerprintNeverChanges(t *testing.T) {
	request := fromWire(t, newer, "\xb0\x01\x00"+"\xaa\x01\x048201"+"\x9a\x01\x0a\x12\x048201\x0a\x02/x")
	want := "\x9a\x01\x0a\x0a\x02/x\x12\x048201" + "\xaa\x01\x048201" + "\xb0\x01\x00"
	if got := ExactFingerprint(request); string(got) != want {
		t.Errorf("got %x, want %x", got, want)
	}
}

// Generated types have a Merge of their own, which those of the other tests lack.
func TestTheCopyForAFingerprintKeepsANegativeZero(t *testing.T) {
	request := wrapperspb.Double(math.Copysign(0, -1))
	s, _ := newServer(t)
	s.cfg.Fingerprint = func(_ context.Context, m proto.Message) ([]byte, error) { return ExactFingerprint(m), nil }
	got, err := s.fingerprint(t.Context(), request, nil)
	must(t, err)
	if want := fingerprint(request); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

package digest

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"io"
	"math"
	"mime/multipart"
	"net/http"
)

const (
	maxParts = 1000
	// maxPartHeaderBytes also bounds the preamble.
	maxPartHeaderBytes = 64 << 10
	// partLookahead is how far mime/multipart may read past what it has parsed.
	partLookahead = 4 << 10
)

// Parts hashes all that a multipart reader can see of body, but the boundary. It
// returns nil if body does not parse or passes a limit.
func Parts(mediaType string, params map[string]string, body io.Reader) []byte {
	others := http.Header{}
	for name, value := range params {
		if name != "boundary" {
			others[name] = []string{value}
		}
	}
	all := sha256.New()
	all.Write(AppendHeader(AppendString(nil, mediaType), others))

	// Reads are filled, so that where the allowance runs out does not depend on how
	// the bytes arrive.
	buffered, allowance := bufio.NewReaderSize(body, 32<<10), int64(0)
	reader := multipart.NewReader(readerFunc(func(p []byte) (int, error) {
		if allowance <= 0 {
			return 0, errors.New("the headers of a part are too large")
		}
		n, err := io.ReadFull(buffered, p)
		if allowance -= int64(n); n > 0 {
			return n, nil
		}
		return 0, err
	}), params["boundary"])

	content, buffer := sha256.New(), make([]byte, partLookahead)
	for parts := 0; ; parts++ {
		allowance = maxPartHeaderBytes + partLookahead
		part, err := reader.NextRawPart()
		if err == io.EOF { // a wrapped EOF is a body cut short
			return all.Sum(nil)
		}
		if err != nil || parts == maxParts {
			return nil
		}
		header := AppendHeader(nil, http.Header(part.Header))
		allowance = math.MaxInt64
		content.Reset()
		if _, err := io.CopyBuffer(content, part, buffer); err != nil {
			return nil
		}
		all.Write(content.Sum(header))
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

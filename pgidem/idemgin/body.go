package idemgin

import (
	"bytes"
	"errors"
	"io"

	"github.com/gin-gonic/gin"
)

// bodyOf returns the request's body, even if outer middleware has drained it with
// ShouldBindBodyWith. That keeps the bytes in c, where the handler will find them, so they
// are what the fingerprint must cover.
func bodyOf(c *gin.Context) io.ReadCloser {
	value, _ := c.Get(gin.BodyBytesKey)
	if bound, ok := value.([]byte); ok && c.Request.Body != nil {
		return &boundBody{ReadCloser: c.Request.Body, bound: bound}
	}
	return c.Request.Body
}

// A boundBody gives the bound bytes in place of a body that has nothing left. A body that
// outer middleware has put back is read as it is.
type boundBody struct {
	io.ReadCloser
	bound []byte
	// from is nil until it is known which of the two to read.
	from io.Reader
}

func (b *boundBody) Read(p []byte) (int, error) {
	if b.from == nil {
		n, err := b.ReadCloser.Read(p)
		if n > 0 {
			b.from = b.ReadCloser
		}
		if n > 0 || !errors.Is(err, io.EOF) {
			return n, err
		}
		b.from = bytes.NewReader(b.bound)
	}
	return b.from.Read(p)
}

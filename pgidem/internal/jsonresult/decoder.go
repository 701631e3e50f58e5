package jsonresult

import (
	"bytes"
	"encoding/json"
	"sync"
)

func newDecoder(data []byte) *json.Decoder {
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	return d
}

// decode is json.Unmarshal with a json.Number for each number in an interface.
func decode(data []byte, value any) error {
	if !json.Valid(data) { // a Decoder would not look past the first value
		return json.Unmarshal(data, value)
	}
	return newDecoder(data).Decode(value)
}

// A strictDecoder reads results as one stream, since a new Decoder costs more than a small result.
type strictDecoder struct {
	*json.Decoder
	input bytes.Reader
}

var strictDecoders = sync.Pool{New: func() any {
	d := new(strictDecoder)
	d.Decoder = json.NewDecoder(&d.input)
	d.UseNumber()
	d.DisallowUnknownFields()
	return d
}}

// decodeStrictly reports whether all of data went into value.
func decodeStrictly(p *plan, data []byte, value any) bool {
	d := strictDecoders.Get().(*strictDecoder)
	d.input.Reset(data)
	end := d.InputOffset() + int64(len(data))
	fits := d.Decode(value) == nil && d.InputOffset() == end
	// An unmarshaler may have kept a part of the buffer. Without a closing bracket, the
	// decoder may have seen the stream end.
	if fits && p.has&unmarshalers == 0 && len(data) <= 64<<10 && (data[len(data)-1] == '}' || data[len(data)-1] == ']') {
		d.input.Reset(nil)
		strictDecoders.Put(d)
	}
	return fits
}

package onpgx

import (
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// The answer to each statement is a piece with its fields, one for each row, and one with its tag.
// An error takes the place of any of them, and is the last.
type piece struct {
	fields []pgconn.FieldDescription
	row    [][]byte
	tag    pgconn.CommandTag
	err    error
}

// A querySource is a serial.Source of pgx's rows.
type querySource struct {
	live pgx.Rows
	// err is what a batch has said in place of the rows.
	err            error
	started, ended bool
}

func (s *querySource) Next() (_ piece, size int, ok bool) {
	switch {
	case s.ended:
		return piece{}, 0, false
	case s.err != nil:
		s.ended = true
		return piece{err: s.err}, 1, true
	case !s.started:
		s.started = true
		s.live.TypeMap().TypeForValue(nil)                                      // builds an index, which a Scan would otherwise do without the connection
		return piece{fields: slices.Clone(s.live.FieldDescriptions())}, 1, true // pgx reuses them
	case s.live.Next():
		row, size := copyRow(s.live.RawValues())
		return piece{row: row}, size, true
	}
	s.ended = true
	return piece{tag: s.live.CommandTag(), err: s.live.Err()}, 1, true
}

func (s *querySource) Close() error {
	s.live.Close()
	return s.live.Err()
}

func copyRow(values [][]byte) (row [][]byte, size int) {
	const perRow, perValue = 96, 24
	for _, value := range values {
		size += len(value)
	}
	row, data := make([][]byte, len(values)), make([]byte, 0, size)
	for i, value := range values {
		if value != nil { // which is NULL
			data = append(data, value...)
			row[i] = slices.Clip(data[len(data)-len(value):])
		}
	}
	return row, size + perRow + perValue*len(values)
}

// A batchSource is a serial.Source of the answers to a batch.
type batchSource struct {
	live    pgx.BatchResults
	left    int
	current querySource
}

func (s *batchSource) Next() (_ piece, size int, ok bool) {
	if s.current.live == nil || s.current.ended {
		if s.left == 0 {
			return piece{}, 0, false
		}
		live, err := s.live.Query()
		s.current, s.left = querySource{live: live, err: err}, s.left-1
	}
	return s.current.Next()
}

func (s *batchSource) Close() error {
	if s.current.live != nil {
		s.current.live.Close()
	}
	return s.live.Close()
}

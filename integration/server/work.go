//go:build unix

package server

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// The points at which a request can pause.
const (
	BeforeClaim = "before the claim"
	InHandler   = "inside the handler"
	AfterCommit = "between commit and reply"
)

// Body is the request body that goes with key.
func Body(key string) string {
	if strings.HasSuffix(key, "0") { // large enough for a temporary file
		return strings.Repeat("x", 2*memoryBytes)
	}
	return key
}

// Headers are those of a request that steer its work.
var Headers = []string{"Idempotency-Key", "X-Entry", "X-Pause", "X-SQL"}

type headerKey struct{}

// WithHeader gives Scope and Work the Headers of the request.
func WithHeader(ctx context.Context, h http.Header) context.Context {
	return context.WithValue(ctx, headerKey{}, h)
}

func header(ctx context.Context, name string) string {
	return ctx.Value(headerKey{}).(http.Header).Get(name)
}

func (s *Server) pause(ctx context.Context, point string) {
	if header(ctx, "X-Pause") == point {
		fmt.Println("paused")
		<-s.resume
	}
}

// Scope is the Scope of every Config.
func (s *Server) Scope(ctx context.Context) (string, error) {
	s.pause(ctx, BeforeClaim)
	return idemhttp.SingleTenant(new(http.Request).WithContext(ctx))
}

type pausingWriter struct {
	http.ResponseWriter
	server *Server
	r      *http.Request
}

func (w pausingWriter) WriteHeader(status int) {
	if status == http.StatusCreated {
		w.server.pause(w.r.Context(), AfterCommit)
	}
	w.ResponseWriter.WriteHeader(status)
}

// A Query runs a statement that returns one value, on either driver.
type Query func(ctx context.Context, value any, sql string, args ...any) error

func on[Row interface{ Scan(...any) error }](queryRow func(context.Context, string, ...any) Row) Query {
	return func(ctx context.Context, value any, sql string, args ...any) error {
		return queryRow(ctx, sql, args...).Scan(value)
	}
}

const insertOrder = "INSERT INTO orders (item) VALUES ($1) RETURNING id"

// Work inserts an order named after the request's key, and returns the response's body.
func (s *Server) Work(ctx context.Context, query Query) (string, error) {
	bodies, err := s.workOn(ctx, query, header(ctx, "Idempotency-Key"))
	if err != nil {
		return "", err
	}
	return bodies[0], nil
}

// workOn inserts an order for each key. A body has the order's id, a nonce that makes
// every run's differ, and the way in.
func (s *Server) workOn(ctx context.Context, query Query, keys ...string) (bodies []string, err error) {
	insert := query
	if s.separate != nil {
		insert = on(s.separate.QueryRow)
	}
	for _, key := range keys {
		var id int64
		if strings.HasSuffix(header(ctx, "X-Entry"), WithSteps) {
			id, err = s.checkOut(ctx, key, query)
		} else {
			err = insert(ctx, &id, insertOrder, key)
		}
		if err != nil {
			return nil, err
		}
		bodies = append(bodies, fmt.Sprintf("%d %s %s", id, rand.Text(), header(ctx, "X-Entry")))
	}
	if sql := header(ctx, "X-SQL"); sql != "" {
		if err := query(ctx, new(any), sql); err != nil {
			return nil, err
		}
	}
	s.pause(ctx, InHandler)
	return bodies, nil
}

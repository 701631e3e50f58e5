package main

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"strings"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// respond writes value as JSON, or a 500 if err is not nil.
func respond[T any](w http.ResponseWriter, r *http.Request, status int, value T, err error) {
	if err != nil {
		slog.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "error", err)
		reject(w, r, http.StatusInternalServerError, "The request failed.")
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value)
}

// reject gives the service's errors the same shape as the middleware's.
func reject(w http.ResponseWriter, r *http.Request, status int, detail string) {
	code := strings.ReplaceAll(strings.ToLower(http.StatusText(status)), " ", "_")
	idemhttp.WriteProblem(w, r, idemhttp.Problem{Status: status, Code: idemhttp.Code(code), Detail: detail})
}

package shop

import (
	"encoding/json"
	"log/slog"
	"net/http"
)

// respond writes value as JSON, or a 500 if err is not nil.
func respond[T any](w http.ResponseWriter, r *http.Request, status int, value T, err error) {
	if err != nil {
		slog.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "error", err)
		reject(w, http.StatusInternalServerError, "The request failed.")
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value)
}

// reject writes an error as RFC 9457 has it.
func reject(w http.ResponseWriter, status int, detail string) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(struct {
		Title  string `json:"title"`
		Status int    `json:"status"`
		Detail string `json:"detail"`
	}{http.StatusText(status), status, detail})
}

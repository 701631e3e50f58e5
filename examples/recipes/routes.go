package recipes

import "net/http"

// leaveOut covers all of api but a login and a stream. The most specific pattern wins.
func leaveOut(api http.Handler, idempotent func(http.Handler) http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", idempotent(api))
	mux.Handle("POST /login", api)
	mux.Handle("POST /chat", api)
	return mux
}

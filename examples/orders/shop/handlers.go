// Package shop holds the service's handlers. It knows nothing of idempotency.
package shop

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/examples/orders/store"
)

type api struct{ queries *store.Queries }

// Routes returns the service's routes, which expect Authenticate around them.
func Routes(queries *store.Queries) http.Handler {
	a, mux := api{queries}, http.NewServeMux()
	mux.HandleFunc("POST /orders", a.createOrder)
	mux.HandleFunc("POST /uploads", a.createUpload)
	mux.HandleFunc("POST /orders/{id}/refunds", a.createRefund)
	mux.HandleFunc("GET /orders", a.listOrders)
	return mux
}

func (a api) createOrder(w http.ResponseWriter, r *http.Request) {
	var order struct {
		Item     string `json:"item"`
		Quantity int32  `json:"quantity"`
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<10))
	if err == nil && !utf8.Valid(body) {
		err = errors.New("the text is not UTF-8")
	}
	if err == nil {
		err = json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &order)
	}
	if err != nil {
		reject(w, http.StatusBadRequest, "The order cannot be read: "+err.Error())
		return
	}
	if order.Item == "" || strings.ContainsRune(order.Item, 0) || order.Quantity < 1 {
		reject(w, http.StatusUnprocessableEntity, "An order needs an item, without NUL, and a positive quantity.")
		return
	}
	ctx := r.Context()
	created, err := a.queries.CreateOrder(ctx, store.CreateOrderParams{
		Tenant: tenantOf(ctx), Item: order.Item, Quantity: order.Quantity,
	})
	respond(w, r, http.StatusCreated, created, err)
}

func (a api) createUpload(w http.ResponseWriter, r *http.Request) {
	file, _, err := r.FormFile("file")
	if err != nil {
		reject(w, http.StatusBadRequest, `Send a multipart form with a part named "file".`)
		return
	}
	defer file.Close()

	ctx, hash := r.Context(), sha256.New()
	var created store.CreateUploadRow
	size, err := io.Copy(hash, file)
	if err == nil {
		created, err = a.queries.CreateUpload(ctx, store.CreateUploadParams{
			Tenant: tenantOf(ctx), Size: size, Sha256: hex.EncodeToString(hash.Sum(nil)),
		})
	}
	respond(w, r, http.StatusCreated, created, err)
}

func (a api) createRefund(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64) // no order has the id 0
	created, err := a.queries.CreateRefund(ctx, store.CreateRefundParams{ID: id, Tenant: tenantOf(ctx)})
	if errors.Is(err, pgx.ErrNoRows) {
		reject(w, http.StatusNotFound, "There is no such order.")
		return
	}
	respond(w, r, http.StatusCreated, created, err)
}

func (a api) listOrders(w http.ResponseWriter, r *http.Request) {
	orders, err := a.queries.ListOrders(r.Context(), tenantOf(r.Context()))
	respond(w, r, http.StatusOK, orders, err)
}

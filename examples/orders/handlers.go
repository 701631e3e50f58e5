package main

import (
	"bytes"
	"context"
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
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/examples/orders/store"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type api struct {
	pool   *pgxpool.Pool
	helper *idemhttp.Helper
}

func routes(pool *pgxpool.Pool) (http.Handler, error) {
	forJSON, err1 := idemhttp.Middleware(pool, idemhttp.Config{Scope: scope, Fingerprint: idemhttp.CanonicalJSON, MaxRequestBytes: 64 << 10})
	forUploads, err2 := idemhttp.Middleware(pool, idemhttp.Config{Scope: scope})
	helper, err3 := idemhttp.NewHelper(idemhttp.Config{Scope: scope, RequireKey: true})
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	a := api{pool, helper}
	mux := http.NewServeMux()
	mux.Handle("POST /orders", forJSON(http.HandlerFunc(createOrder)))
	mux.Handle("POST /uploads", forUploads(http.HandlerFunc(createUpload)))
	mux.HandleFunc("POST /orders/{id}/refunds", a.createRefund)
	mux.HandleFunc("GET /orders", a.listOrders)
	return authenticate(mux), nil
}

func createOrder(w http.ResponseWriter, r *http.Request) {
	var order struct {
		Item     string `json:"item"`
		Quantity int32  `json:"quantity"`
	}
	body, err := io.ReadAll(r.Body)
	if err == nil && !utf8.Valid(body) {
		err = errors.New("the text is not UTF-8")
	}
	if err == nil {
		err = json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &order)
	}
	if err != nil {
		reject(w, r, http.StatusBadRequest, "The order cannot be read: "+err.Error())
		return
	}
	if order.Item == "" || strings.ContainsRune(order.Item, 0) || order.Quantity < 1 {
		reject(w, r, http.StatusUnprocessableEntity, "An order needs an item, without NUL, and a positive quantity.")
		return
	}
	ctx := r.Context()
	created, err := store.New(idemhttp.Tx(ctx)).CreateOrder(ctx, store.CreateOrderParams{
		Tenant: tenantOf(ctx), Item: order.Item, Quantity: order.Quantity,
	})
	respond(w, r, http.StatusCreated, created, err)
}

func createUpload(w http.ResponseWriter, r *http.Request) {
	file, _, err := r.FormFile("file")
	if err != nil {
		reject(w, r, http.StatusBadRequest, `Send a multipart form with a part named "file".`)
		return
	}
	defer file.Close()

	ctx, hash := r.Context(), sha256.New()
	var created store.CreateUploadRow
	size, err := io.Copy(hash, file)
	if err == nil {
		created, err = store.New(idemhttp.Tx(ctx)).CreateUpload(ctx, store.CreateUploadParams{
			Tenant: tenantOf(ctx), Size: size, Sha256: hex.EncodeToString(hash.Sum(nil)),
		})
	}
	respond(w, r, http.StatusCreated, created, err)
}

func (a api) createRefund(w http.ResponseWriter, r *http.Request) {
	req, ok := a.helper.Read(w, r)
	if !ok {
		return
	}
	defer req.Close()

	refund := func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
		id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64) // no order has the id 0
		created, err := store.New(tx).CreateRefund(ctx, store.CreateRefundParams{ID: id, Tenant: tenantOf(ctx)})
		if errors.Is(err, pgx.ErrNoRows) {
			return idemhttp.Response{Status: http.StatusNotFound}, nil
		}
		if err != nil {
			return idemhttp.Response{}, err
		}
		body, err := json.Marshal(created)
		return idemhttp.Response{Status: http.StatusCreated, Header: http.Header{"Content-Type": {"application/json"}}, Body: body}, err
	}
	var result pgidem.Result[idemhttp.Response]
	err := pgx.BeginFunc(r.Context(), a.pool, func(tx pgx.Tx) (err error) {
		result, err = pgidem.Do(r.Context(), tx, req.Key, req.Fingerprint, refund, req.Options...)
		return err
	})
	req.Write(result, err)
}

func (a api) listOrders(w http.ResponseWriter, r *http.Request) {
	orders, err := store.New(a.pool).ListOrders(r.Context(), tenantOf(r.Context()))
	respond(w, r, http.StatusOK, orders, err)
}

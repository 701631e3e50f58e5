package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// unsealed returns an option that the library does not offer: to store a response as Run stores a result.
func unsealed[O ~func(*Settings) error, Settings any]() O {
	return func(s *Settings) error {
		reflect.ValueOf(s).Elem().FieldByName("Seals").SetBool(false)
		reflect.ValueOf(s).Elem().FieldByName("HidesKey").SetBool(false)
		return nil
	}
}

func helped(helper *idemhttp.Helper, pool *pgxpool.Pool, w *workload, opts ...pgidem.Option) *httptest.Server {
	work := func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
		body, err := w.onPgx(ctx, tx)
		return idemhttp.Response{Status: http.StatusCreated, Body: body}, err
	}
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if req, ok := helper.Read(w, r); ok {
			req.Write(pgidem.Run(r.Context(), pool, req.Key, req.Fingerprint, work, append(req.Options, opts...)...))
		}
	}))
}

// sealing compares one handler with and without the seal.
func (b *bench) sealing(ctx context.Context) error {
	table("Sealed, as a share of not sealed; 8 clients, loopback", "Work | First/s | Share | Replays/s | Share | WAL bytes, sealed | Not sealed")
	for _, name := range []string{"small", "4kb", "1mb"} {
		if err := b.compareSeal(ctx, workloads[name]); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) compareSeal(ctx context.Context, w *workload) error {
	const clients = 8
	helper, err := idemhttp.NewHelper(existingConfig)
	if err != nil {
		return err
	}
	pool, err := (&network{}).connect(ctx, b.url, clients)
	if err != nil {
		return err
	}
	defer pool.Close()
	with, without := helped(helper, pool, w), helped(helper, pool, w, unsealed[pgidem.Option]())
	defer with.Close()
	defer without.Close()
	designs := [2]design{{"sealed", "", keysTable, viaHTTP(with)}, {"not sealed", "", keysTable, viaHTTP(without)}}
	if _, err := b.prefill(ctx, keysTable); err != nil {
		return err
	}

	var samples [2]series
	for round := range 1 + *rounds {
		if round <= 1 { // the round before these only warms the connections
			samples = [2]series{{}, {}}
		}
		for _, i := range []int{round % 2, 1 - round%2} {
			if _, err := designs[i].sample(ctx, clients, samples[i]); err != nil {
				return err
			}
		}
	}
	fmt.Print("| ", w.title, " |")
	for _, figure := range []string{"first rate", "replay rate"} {
		fmt.Printf(" %.0f | %.3f |", samples[0].median(figure), medianRatio(samples[0][figure], samples[1][figure]))
	}
	for _, d := range designs {
		wal, err := b.walOf(ctx, d.call.first)
		if err != nil {
			return err
		}
		fmt.Printf(" %.0f |", wal)
	}
	fmt.Println()
	return nil
}

// walOf takes the median over single requests, which leaves out the full-page writes that follow a checkpoint.
func (b *bench) walOf(ctx context.Context, send request) (float64, error) {
	sizes := series{}
	for range 21 {
		start, startErr := value[float64](ctx, b, walPosition)
		sendErr := send(ctx)
		end, endErr := value[float64](ctx, b, walPosition)
		if err := errors.Join(startErr, sendErr, endErr); err != nil {
			return 0, err
		}
		sizes.add("", end-start)
	}
	return sizes.median(""), nil
}

//go:build unix

package server

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type itemResult = pgidem.ItemResult[idemhttp.Response]

// doBatch runs the keys in X-Batch, in that order. It answers for the request's own key,
// which is among them, and for each other in an X-Item header: "key replayed body".
func (d driver[Tx]) doBatch(
	doBatch func(context.Context, Tx, []pgidem.Item, func(context.Context, Tx, []int) ([]idemhttp.Response, error), ...pgidem.Option) ([]itemResult, error),
) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		req, ok := d.helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		items, err := itemsOf(r, req.Key)
		if err != nil {
			req.Write(result{}, err)
			return
		}
		work := func(ctx context.Context, tx Tx, fresh []int) (responses []idemhttp.Response, err error) {
			var keys []string
			for _, i := range fresh {
				keys = append(keys, items[i].Key.Value)
			}
			bodies, err := d.workOn(ctx, d.query(tx), keys...)
			for _, body := range bodies {
				responses = append(responses, created(body))
			}
			return responses, err
		}
		var (
			results []itemResult
			own     result
		)
		err = d.transact(r.Context(), func(tx Tx) (err error) {
			results, err = doBatch(r.Context(), tx, items, work, req.Options...)
			return err
		})
		for i := 0; i < len(results) && err == nil; i++ {
			if got, key := results[i], items[i].Key; got.Err != nil {
				err = fmt.Errorf("item %s: %s", key.Value, got.Err.Error()) // unwrapped, so a 500: none is expected
			} else if key == req.Key {
				own = got.Result
			} else {
				w.Header().Add("X-Item", fmt.Sprintf("%s %t %s", key.Value, got.Replayed, got.Value.Body))
			}
		}
		req.Write(own, err)
	}
}

// itemsOf gives each key what a request of its own would have.
func itemsOf(r *http.Request, key pgidem.Key) (items []pgidem.Item, err error) {
	for key.Value = range strings.FieldsSeq(r.Header.Get("X-Batch")) {
		alone, err := http.NewRequestWithContext(r.Context(), r.Method, r.URL.Path, strings.NewReader(Body(key.Value)))
		if err != nil {
			return nil, err
		}
		fingerprint, err := idemhttp.DefaultFingerprint(alone)
		if err != nil {
			return nil, err
		}
		items = append(items, pgidem.Item{Key: key, Fingerprint: fingerprint})
	}
	return items, nil
}

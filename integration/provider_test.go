//go:build unix

package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
)

// startProvider serves the fleet's payment provider on loopback, and returns its URL.
func (f *fleet) startProvider() string {
	testdb.Exec(f, f.admin, "CREATE TABLE payments (order_id bigint NOT NULL, charge text NOT NULL)")
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		order, _ := strconv.ParseInt(r.URL.Path[1:], 10, 64)
		if charge, err := f.provider.Charge(r.Header.Get("Idempotency-Key"), order); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		} else {
			fmt.Fprint(w, charge)
		}
	}))
	f.Cleanup(api.Close)
	return api.URL
}

// badCharges counts the orders of keys with steps that lack exactly one charge and one payment
// which names that charge, and the charges for any other order.
func (f *fleet) badCharges(orders map[string][]string) (bad int) {
	payments, charges := f.column("SELECT order_id::text, charge FROM payments"), map[string][]string{}
	_, charged := f.provider.Seen()
	for i, order := range charged {
		id := strconv.FormatInt(order, 10)
		charges[id] = append(charges[id], strconv.Itoa(i+1))
	}
	for key, ids := range orders {
		for _, id := range ids {
			if strings.Contains(key, stepsPrefix) {
				if len(charges[id]) != 1 || !slices.Equal(payments[id], charges[id]) {
					bad++
				}
				delete(charges, id)
			}
		}
	}
	return bad + len(charges)
}

func TestCheckerCatchesABadCharge(t *testing.T) {
	t.Parallel()
	f, way := newFleet(t, testdb.URL(t), false), "middleware"+server.WithSteps
	for range 2 {
		f.retryBy(way, f.newKeyFor(way), f.nodes...)
	}
	testdb.Equal(t, "with no fault", f.check(), findings{})
	_, _ = f.provider.Charge("a second charge", 1)
	_, _ = f.provider.Charge("a charge for no order", 99)
	testdb.Exec(t, f.admin, "INSERT INTO payments SELECT * FROM payments WHERE order_id = 2")
	testdb.Equal(t, "findings", f.check(), findings{BadCharges: 3})
}

func TestKillAroundEachStep(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFullFleet(t, testdb.URL(t))
	ways := slices.DeleteFunc(f.ways(), func(way string) bool { return !hasSteps(way) })
	for i, point := range server.StepPoints {
		for j, way := range ways {
			f.killAmongDuplicates(f.nodes[(i+j)%len(f.nodes)], point, way)
		}
	}
	f.verify()
}

package compat

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemotel"
)

func TestOpenTelemetry(t *testing.T) {
	t.Parallel()
	reader, spans := sdkmetric.NewManualReader(), tracetest.NewSpanRecorder()
	meterProvider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))
	observe, err := idemotel.NewObserver(meterProvider, "POST /refunds")
	testdb.Must(t, err)
	observer := pgidem.WithObserver(observe)

	idempotent, pool := newMiddleware(t, observer)
	mux := http.NewServeMux()
	mux.Handle("/orders/{item}", authenticate(idempotent(http.HandlerFunc(plainHandler))))
	server := httptest.NewServer(mux)
	defer server.Close()
	for _, r := range [][3]string{{"a", "k", "reject"}, {"a", "k"}, {"a", "k"}, {"b", "k"}, {"c", `"`}} {
		post(t, server.URL+"/orders/"+r[0], http.Header{"Authorization": {"Bearer acme"}, "Idempotency-Key": {r[1]}, "X-Fail": {r[2]}})
	}

	ctx, span := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)).Tracer("test").Start(t.Context(), "work")
	for _, operation := range []string{"POST /refunds", "POST /refunds/7", "send invoice"} {
		_, err := pgidem.Run(ctx, pool, pgidem.Key{Operation: operation, Value: "k"}, nil,
			func(context.Context, pgx.Tx) (int, error) { return 0, nil }, observer)
		testdb.Must(t, err)
	}
	span.End()
	encode := func(set attribute.Set) string { return set.Encoded(attribute.DefaultEncoder()) }
	testdb.Equal(t, "span", encode(attribute.NewSet(spans.Ended()[0].Attributes()...)), "pgidem.operation=send invoice,pgidem.outcome=executed")

	testdb.Expire(t, pool)
	_, err = pgidem.Purge(t.Context(), pool, observer)
	testdb.Must(t, err)

	var collected metricdata.ResourceMetrics
	testdb.Must(t, reader.Collect(t.Context(), &collected))
	got := map[string]int64{}
	for _, metric := range collected.ScopeMetrics[0].Metrics {
		switch data := metric.Data.(type) {
		case metricdata.Histogram[float64]:
			for _, point := range data.DataPoints {
				got[metric.Name+" "+encode(point.Attributes)] = int64(point.Count)
			}
		case metricdata.Sum[int64]:
			got[metric.Name] = data.DataPoints[0].Value
		}
	}
	const prefix = "pgidem.duration pgidem.operation="
	testdb.Equal(t, "metrics", got, map[string]int64{
		prefix + "POST /orders/{item},pgidem.outcome=rolled_back": 1,
		prefix + "POST /orders/{item},pgidem.outcome=executed":    2,
		prefix + "POST /orders/{item},pgidem.outcome=replayed":    1,
		prefix + "POST /orders/{item},pgidem.outcome=invalid":     1,
		prefix + "POST /refunds,pgidem.outcome=executed":          1,
		prefix + "POST,pgidem.outcome=executed":                   1,
		prefix + "send invoice,pgidem.outcome=executed":           1,
		prefix + "pgidem.purge,pgidem.outcome=purged":             1,
		"pgidem.purge.deleted":                                    5,
	})
}

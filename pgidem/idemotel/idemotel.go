// Package idemotel reports pgidem's events to OpenTelemetry.
//
// The histogram pgidem.duration counts and times calls and purges, in seconds, by the
// attributes pgidem.outcome and pgidem.operation. The span in the call's context gets
// the same two. The counter pgidem.purge.deleted counts purged rows.
package idemotel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/pgidem/idempotency/pgidem"
)

// NewObserver returns a function for [pgidem.WithObserver].
//
// No key, scope or raw path becomes an attribute. pgidem.operation is the event's Route
// if it has one. Otherwise it is the Operation, cut at its first slash unless it is
// listed in verbatim: "POST /orders/7" becomes "POST". Keep ids out of other operations.
func NewObserver(provider metric.MeterProvider, verbatim ...string) (func(context.Context, pgidem.Event), error) {
	if provider == nil {
		return nil, errors.New("idemotel: provider is nil")
	}
	meter := provider.Meter("github.com/pgidem/idempotency/pgidem/idemotel")
	duration, err1 := meter.Float64Histogram("pgidem.duration",
		metric.WithUnit("s"), metric.WithDescription("Duration of idempotent calls and of purges."),
		metric.WithExplicitBucketBoundaries(.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30))
	deleted, err2 := meter.Int64Counter("pgidem.purge.deleted",
		metric.WithUnit("{row}"), metric.WithDescription("Expired keys deleted."))
	if err := errors.Join(err1, err2); err != nil {
		return nil, fmt.Errorf("idemotel: %w", err)
	}

	verbatim = slices.Clone(verbatim)
	return func(ctx context.Context, event pgidem.Event) {
		operation := event.Operation
		if !slices.Contains(verbatim, operation) {
			operation, _, _ = strings.Cut(operation, "/")
		}
		// An exporter may drop a whole batch over one string that is not UTF-8.
		operation = strings.ToValidUTF8(strings.TrimSpace(cmp.Or(event.Route, operation)), "?")
		attributes := []attribute.KeyValue{
			attribute.String("pgidem.operation", operation),
			attribute.String("pgidem.outcome", string(event.Outcome)),
		}
		trace.SpanFromContext(ctx).SetAttributes(attributes...)
		duration.Record(ctx, event.Duration.Seconds(), metric.WithAttributes(attributes...))
		if event.Deleted > 0 {
			deleted.Add(ctx, event.Deleted)
		}
	}, nil
}

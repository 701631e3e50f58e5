package serve

import (
	"context"
	"slices"
	"testing"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
)

type tenantKey struct{}

// byTenant is a pool whose databases are all empty. It notes the tenant of each read.
type byTenant struct {
	Pool
	read []int
}

func (*byTenant) IgnoresContext() bool { return false }

func (p *byTenant) Peek(ctx context.Context, _ []claim.Statement) error {
	p.read = append(p.read, ctx.Value(tenantKey{}).(int))
	return nil
}

func TestABusyTenantDoesNotKeepOthersFromBeingRead(t *testing.T) {
	for _, c := range []struct{ newestFirst, want []int }{
		{[]int{1, 1, 1}, []int{1}},
		{[]int{1, 1, 2, 1}, []int{1, 2}},
		{[]int{1, 2, 1, 3, 2}, []int{1, 2, 3}},
		{[]int{1, 2, 3}, []int{1}}, // like spans, which must not cost a read each
	} {
		var due []*waiter
		for _, tenant := range c.newestFirst {
			due = append(due, &waiter{ctx: context.WithValue(t.Context(), tenantKey{}, tenant)})
		}
		pool := &byTenant{}
		if read(pool, due); !slices.Equal(pool.read, c.want) {
			t.Errorf("with %v waiting, it read for %v, want %v", c.newestFirst, pool.read, c.want)
		}
	}
}

package serve

import (
	"context"
	"testing"
)

func TestASpyStandsForContextsWithTheValuesThatWereAskedFor(t *testing.T) {
	type name string
	with := func(tenant, user string) context.Context {
		ctx := context.WithValue(context.WithValue(t.Context(), name("tenant"), tenant), name("user"), user)
		return context.WithValue(ctx, name("roles"), []string{user})
	}
	for _, c := range []struct {
		asked []name
		other context.Context
		want  bool
	}{
		{nil, with("globex", "bob"), true},
		{[]name{"tenant", "absent"}, with("acme", "bob"), true},
		{[]name{"tenant"}, with("globex", "ann"), false},
		{[]name{"tenant", "user"}, with("acme", "bob"), false},
		{[]name{"tenant"}, t.Context(), false},
		{[]name{"absent"}, context.WithValue(t.Context(), name("absent"), 1), false},
		{[]name{"roles"}, with("acme", "ann"), false}, // a slice cannot be compared
	} {
		s := &spy{Context: with("acme", "ann")}
		derived := context.WithoutCancel(s)
		for _, key := range c.asked {
			derived.Value(key)
		}
		if got := s.standsFor(c.other); got != c.want {
			t.Errorf("asked for %v, it stands for %v: %v, want %v", c.asked, c.other, got, c.want)
		}
	}
}

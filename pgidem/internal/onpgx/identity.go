package onpgx

import (
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
)

// Joins implements route.Pool. A stand-in joins a transaction of another pool's only if nothing could make
// that reach another server, schema or role. A caller's bare transaction counts as from a pool with no hook.
func (p Pool) Joins(a *attempt.Attempt) bool {
	d, ok := a.Conn.Driver().(*Driver)
	switch {
	case !ok:
		return false
	case d.pool == p || d.samePool.Load() == p.Pgx:
		return true
	}
	ours, theirs := p.Pgx.Config(), &d.Conn.Config().Config
	noHooks := hasNoHook(ours) && connectsPlainly(theirs) && (d.pool.Pgx == nil || hasNoHook(d.pool.Pgx.Config()))
	same := noHooks && sameTarget(&ours.ConnConfig.Config, theirs)
	if same {
		d.samePool.Store(p.Pgx)
	}
	return same
}

// HasTargetOf implements route.Pool.
func (p Pool) HasTargetOf(a *attempt.Attempt) bool {
	d, ok := a.Conn.Driver().(*Driver)
	return ok && d.pool.Pgx == nil && sameTarget(&p.Pgx.Config().ConnConfig.Config, &d.Conn.Config().Config)
}

// sameTarget reports whether a and b say the same of where and as whom they connect.
func sameTarget(a, b *pgconn.Config) bool {
	return a.Database == b.Database && a.User == b.User && sameFunc(a.ValidateConnect, b.ValidateConnect) &&
		slices.Equal(servers(a), servers(b)) && maps.Equal(identity(a), identity(b))
}

func servers(c *pgconn.Config) []pgconn.FallbackConfig {
	all := []pgconn.FallbackConfig{{Host: c.Host, Port: c.Port}}
	for _, other := range c.Fallbacks {
		all = append(all, pgconn.FallbackConfig{Host: other.Host, Port: other.Port})
	}
	return slices.Compact(all) // with and without TLS
}

// identity returns the settings that say what a session may see. A name with a dot is a service's
// own, such as the tenant of its row-level security.
func identity(c *pgconn.Config) map[string]string {
	settings := map[string]string{}
	for name, value := range c.RuntimeParams {
		name = strings.ToLower(name)
		if strings.Contains(name, ".") || slices.Contains([]string{"role", "session_authorization", "row_security", "search_path", "options"}, name) {
			settings[name] = value
		}
	}
	return settings
}

func hasNoHook(c *pgxpool.Config) bool {
	return c.BeforeConnect == nil && c.AfterConnect == nil && c.PrepareConn == nil && c.AfterRelease == nil &&
		c.BeforeAcquire == nil && connectsPlainly(&c.ConnConfig.Config) //nolint:staticcheck // pools still honour it
}

func connectsPlainly(c *pgconn.Config) bool {
	return c.AfterConnect == nil && c.AfterNetConnect == nil &&
		sameFunc(c.DialFunc, (&net.Dialer{}).DialContext) && sameFunc(c.LookupFunc, net.DefaultResolver.LookupHost)
}

// sameFunc reports whether a and b run the same code.
func sameFunc[Func any](a, b Func) bool {
	return reflect.ValueOf(a).Pointer() == reflect.ValueOf(b).Pointer()
}

package onpgx

import (
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"
	"unsafe"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// Owns implements lend.Pool. A stand-in joins a transaction of another pool's only if nothing
// could make that reach another server, schema or role.
func (p Pool) Owns(loan *lend.Loan) bool {
	l, ok := loan.Conn.(*lent)
	switch {
	case !ok || l.conn == nil:
		return false
	case l.pool == p || l.samePool.Load() == p.Pgx:
		return true
	}
	ours, theirs := p.Pgx.Config(), &l.conn.Config().Config
	same, plain := sameTarget(&ours.ConnConfig.Config, theirs), isPlain(ours) && connectsPlainly(theirs)
	if l.pool.Pgx != nil {
		same = same && plain && isPlain(l.pool.Pgx.Config())
	} else {
		// A pgx.Tx does not say which pool it is from. Nearly always it is this one, whose writes
		// must not go round the attempt just because it has a hook.
		lookup, dial := sameClosure(ours.ConnConfig.LookupFunc, theirs.LookupFunc), sameClosure(ours.ConnConfig.DialFunc, theirs.DialFunc)
		related := lookup && dial
		if ours.BeforeConnect != nil && (lookup || dial) {
			same, related = extends(theirs, &ours.ConnConfig.Config), true
		}
		if same = same && (plain || related); same && (!plain || !related) {
			l.unsure.Store(true)
		}
	}
	if same {
		l.samePool.Store(p.Pgx)
	}
	return same
}

// sameTarget reports whether a and b say the same of where and as whom they connect.
func sameTarget(a, b *pgconn.Config) bool {
	return sameLogin(a, b) && code(a.ValidateConnect) == code(b.ValidateConnect) &&
		slices.Equal(servers(a), servers(b)) && maps.Equal(identity(a), identity(b))
}

// extends reports whether a hook can have made conn out of pool by adding to it: settings, or a
// dialer or resolver where pool has pgx's own.
func extends(conn, pool *pgconn.Config) bool {
	settings := identity(conn)
	maps.Copy(settings, identity(pool))
	return sameLogin(conn, pool) && maps.Equal(settings, identity(conn)) &&
		(sameClosure(conn.DialFunc, pool.DialFunc) || dialsPlainly(pool)) && (sameClosure(conn.LookupFunc, pool.LookupFunc) || resolvesPlainly(pool))
}

func sameLogin(a, b *pgconn.Config) bool {
	differs := func(setting string) bool { return a.RuntimeParams[setting] != b.RuntimeParams[setting] }
	return a.Host == b.Host && a.Port == b.Port && a.Database == b.Database && a.User == b.User &&
		!differs("role") && !differs("search_path") && !differs("options")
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

// isPlain reports whether a pool has no hook that could change its sessions.
func isPlain(c *pgxpool.Config) bool {
	return c.BeforeConnect == nil && c.AfterConnect == nil && c.PrepareConn == nil && c.AfterRelease == nil &&
		c.BeforeAcquire == nil && connectsPlainly(&c.ConnConfig.Config) //nolint:staticcheck // pools still honour it
}

func connectsPlainly(c *pgconn.Config) bool {
	return c.AfterConnect == nil && c.AfterNetConnect == nil && dialsPlainly(c) && resolvesPlainly(c)
}

func dialsPlainly(c *pgconn.Config) bool {
	return code(c.DialFunc) == code((&net.Dialer{}).DialContext)
}

func resolvesPlainly(c *pgconn.Config) bool {
	return code(c.LookupFunc) == code(net.DefaultResolver.LookupHost)
}

func code[Func any](f Func) uintptr { return reflect.ValueOf(f).Pointer() }

// sameClosure reports whether a and b are copies of one func value. pgx makes new ones each time
// that it parses a connection string, and each connection has those of its pool.
func sameClosure[Func any](a, b Func) bool {
	return *(*unsafe.Pointer)(unsafe.Pointer(&a)) == *(*unsafe.Pointer)(unsafe.Pointer(&b))
}

package recipes

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/99designs/gqlgen/graphql/handler"
	"github.com/99designs/gqlgen/graphql/handler/extension"
	"github.com/99designs/gqlgen/graphql/handler/lru"
	"github.com/99designs/gqlgen/graphql/handler/transport"
	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/examples/recipes/shopql"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type resolver struct {
	shop *shop
	// together, if set, holds each call of Alike until all have begun.
	together *sync.WaitGroup
}

func (r resolver) Query() shopql.QueryResolver       { return r }
func (r resolver) Mutation() shopql.MutationResolver { return r }
func (r resolver) Order() shopql.OrderResolver       { return r }

func (r resolver) CreateOrder(ctx context.Context, item string) (*shopql.Order, error) {
	id, err := r.shop.order(ctx, item)
	if err != nil {
		return nil, err
	}
	return &shopql.Order{ID: int(id), Item: item}, nil
}

func (r resolver) Orders(ctx context.Context) ([]*shopql.Order, error) {
	rows, _ := r.shop.db.Query(ctx, "SELECT id, item FROM orders ORDER BY id")
	return pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[shopql.Order])
}

func (r resolver) Alike(ctx context.Context, order *shopql.Order) (n int, err error) {
	if r.together != nil {
		r.together.Done()
		r.together.Wait()
	}
	err = r.shop.db.QueryRow(ctx, "SELECT count(*) FROM orders WHERE item = $1", order.Item).Scan(&n)
	return n, err
}

func (r resolver) server() *handler.Server {
	server := handler.New(shopql.NewExecutableSchema(shopql.Config{Resolvers: r}))
	server.AddTransport(transport.POST{})
	server.Use(extension.AutomaticPersistedQuery{Cache: lru.New[string](1)})
	server.SetRecoverFunc(func(context.Context, any) error { return errors.New("panicked") })
	return server
}

func (r resolver) serve() poster {
	endpoint, err := graphQL(r.shop.pool, r.server(), idemhttp.SingleTenant)
	testdb.Must(r.shop, err)
	return r.shop.serve(endpoint)
}

func query(text string) string { return `{"query":` + strconv.Quote(text) + `}` }

var twoOrders = query(`mutation { a: createOrder(item: "tea") { item } b: createOrder(item: "jam") { item } }`)

const partialData = `"data":{"a":{"item":"tea"},"b":null}`

func TestGraphQL(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := resolver{shop: s}.serve()

	for message, fail := range map[string]func() error{"sold out": sellOut, "panicked": func() error { panic(errSoldOut) }} {
		s.next <- succeed
		s.next <- fail
		got := post(twoOrders, key("k")...)
		s.is("the error", got, reply{Status: 200, Body: fmt.Sprintf(`{"errors":[{"message":%q,"path":["b"]`, message)})
		s.is("the data", got, reply{Status: 200, Body: `"data":null`})
		testdb.Rows(t, s.pool, 0, 0)
	}

	testdb.Exec(t, s.pool, "ALTER TABLE orders ADD CONSTRAINT no_jam CHECK (item <> 'jam')")
	s.is("an SQL error", post(twoOrders, key("k")...), reply{Status: 200, Body: "no_jam"})
	testdb.Rows(t, s.pool, 0, 0)
	testdb.Exec(t, s.pool, "ALTER TABLE orders DROP CONSTRAINT no_jam")

	both := reply{Status: 200, Body: `{"data":{"a":{"item":"tea"},"b":{"item":"jam"}}}`}
	finish := s.hold(func() reply { return post(twoOrders, key("k")...) })
	s.is("in flight", post(twoOrders, key("k")...), reply{Status: 409, Body: "idempotency_key_in_flight", RetryAfter: "1"})
	s.is("the retry", finish(nil), both)
	s.is("a later retry", post(twoOrders, key("k")...), both.replayed())
	testdb.Rows(t, s.pool, 2, 1)
}

func TestGraphQLWithoutTheRecipe(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := s.serve(s.middleware(idemhttp.Config{})(resolver{shop: s}.server()))
	s.next <- succeed
	s.next <- sellOut
	failed := post(twoOrders, key("k")...)
	s.is("the failure", failed, reply{Status: 200, Body: partialData})
	s.is("the retry", post(twoOrders, key("k")...), failed.replayed())
	testdb.Rows(t, s.pool, 2, 1)
}

func TestGraphQLWithNoKeyKeepsPartialData(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.next <- succeed
	s.next <- sellOut
	s.is("the failure", resolver{shop: s}.serve()(twoOrders), reply{Status: 200, Body: partialData})
	testdb.Rows(t, s.pool, 2, 0)
}

func TestGraphQLErrorsBeforeTheOperation(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := resolver{shop: s}.serve()
	s.is("bad JSON", post("{", key("k")...), reply{Status: 400, Body: "could not be decoded"})
	s.is("an unknown field", post(query("{ refunds }"), key("k")...), reply{Status: 422, Body: "refunds"})
	s.is("an unknown hash", post(`{"extensions":{"persistedQuery":{"version":1,"sha256Hash":"00"}}}`, key("k")...),
		reply{Status: 200, Body: "PersistedQueryNotFound"})
	testdb.Rows(t, s.pool, 0, 0)
}

func TestGraphQLQueries(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post, list := resolver{shop: s}.serve(), query("{ orders { item } }")
	none := reply{Status: 200, Body: `{"data":{"orders":[]}}`}
	s.is("with no key", post(list), none)
	s.is("with a key", post(list, key("k")...), none)
	testdb.Exec(t, s.pool, "INSERT INTO orders (item) VALUES ('tea')")
	s.is("with no key again", post(list), reply{Status: 200, Body: `[{"item":"tea"}]`})
	s.is("with that key again", post(list, key("k")...), none.replayed())
}

func TestGraphQLConcurrentResolvers(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	together := &sync.WaitGroup{}
	post := resolver{s, together}.serve()

	// Each sees the order, which has not committed yet.
	together.Add(3)
	s.is("a mutation", post(query(`mutation { createOrder(item: "tea") { a: alike b: alike c: alike } }`), key("m")...),
		reply{Status: 200, Body: `{"data":{"createOrder":{"a":1,"b":1,"c":1}}}`})
	testdb.Rows(t, s.pool, 1, 1)

	testdb.Exec(t, s.pool, "INSERT INTO orders (item) VALUES ('tea'), ('jam')")
	for _, header := range [][]string{nil, key("q")} {
		together.Add(3)
		s.is("a query", post(query("{ orders { alike } }"), header...), reply{Status: 200, Body: `{"data":{"orders":[{"alike":2},{"alike":2},{"alike":1}]}}`})
	}
}

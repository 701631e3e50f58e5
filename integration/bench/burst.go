package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http/httptest"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// A pool of 4 has three places, and a handler takes a fifth of a second.
const capacity = 15

// seconds are shorter if -sample is.
func seconds(n float64) time.Duration { return time.Duration(n * 10 * float64(*sample)) }

func slowly(work job) job {
	return func(ctx context.Context) ([]byte, error) {
		time.Sleep(seconds(0.2))
		return work(ctx)
	}
}

var quiet = slog.New(slog.DiscardHandler)

// An entry starts a server with a slow handler.
type entry struct {
	name  string
	start func(*pgxpool.Pool) (send call, stop func(), err error)
}

var entries = []entry{
	{"Middleware", func(pool *pgxpool.Pool) (call, func(), error) {
		wrap, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: tenant, Logger: quiet})
		if err != nil {
			return nil, nil, err
		}
		server := httptest.NewServer(wrap(slowly(small.existingOnPgx(pgidem.NewDB(pool)))))
		return viaHTTP(server), server.Close, nil
	}},
	{"MiddlewareSQL", func(pool *pgxpool.Pool) (call, func(), error) {
		db := stdlib.OpenDBFromPool(pool)
		db.SetMaxOpenConns(int(pool.Config().MaxConns))
		wrap, err := idemhttp.MiddlewareSQL(db, idemhttp.Config{Scope: tenant, Logger: quiet})
		if err != nil {
			return nil, nil, err
		}
		work, _ := small.existingOnSQL(idemsql.NewDB(db)) // which cannot fail
		server := httptest.NewServer(wrap(slowly(work)))
		return viaHTTP(server), func() { server.Close(); _ = db.Close() }, nil
	}},
	{"gRPC", startGRPC},
}

func startGRPC(pool *pgxpool.Pool) (call, func(), error) {
	const method = "/bench.Orders/Create"
	intercept, err := idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant, Logger: quiet})
	listener, listenErr := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(err, listenErr); err != nil {
		return nil, nil, err
	}
	work := slowly(small.existingOnPgx(pgidem.NewDB(pool)))
	create := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		request := &wrapperspb.BytesValue{}
		if err := decode(request); err != nil {
			return nil, err
		}
		return intercept(ctx, request, &grpc.UnaryServerInfo{FullMethod: method}, func(ctx context.Context, _ any) (any, error) {
			result, err := work(ctx)
			return wrapperspb.Bytes(result), err
		})
	}
	server := grpc.NewServer()
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "bench.Orders", Methods: []grpc.MethodDesc{{MethodName: "Create", Handler: create}}}, nil)
	go func() { _ = server.Serve(listener) }() // the calls fail if it does
	client, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	send := func(ctx context.Context, key pgidem.Key) (bool, error) {
		ctx = metadata.AppendToOutgoingContext(ctx, "idempotency-key", key.Value)
		return false, client.Invoke(ctx, method, wrapperspb.Bytes(requestBody), &wrapperspb.BytesValue{})
	}
	return send, func() { _ = client.Close(); server.GracefulStop() }, err
}

// A phase has new clients arrive at random.
type phase struct{ perSecond, length float64 }

// A visit is what became of one client. Its times are seconds from the start.
type visit struct {
	arrived, left float64
	tries         int
	served        bool
}

// crowd runs the phases. Each client tries up to three times with one key, and waits for patience seconds each time.
func crowd(ctx context.Context, send call, patience float64, phases []phase) (visits []*visit) {
	var clients sync.WaitGroup
	defer clients.Wait()
	random, start := rand.New(rand.NewPCG(*seed, 0)), time.Now()
	at, end := 0.0, 0.0
	for _, p := range phases {
		for end += p.length; at < end; at += random.ExpFloat64() / p.perSecond {
			time.Sleep(time.Until(start.Add(seconds(at))))
			v, key := &visit{arrived: at}, keyNumber(lastKey.Add(1))
			visits = append(visits, v)
			clients.Go(func() {
				for ; !v.served && v.tries < 3; v.tries++ {
					ctx, giveUp := context.WithTimeout(ctx, seconds(patience))
					_, err := send(ctx, key)
					if err != nil && ctx.Err() == nil {
						time.Sleep(seconds(1)) // as Retry-After says
					}
					giveUp()
					v.served, v.left = err == nil, float64(time.Since(start))/float64(seconds(1))
				}
			})
		}
	}
	return visits
}

// firstTries says how many of the clients that arrived from a time on were served at once.
func firstTries(visits []*visit, from float64) string {
	var all, atOnce, served int
	for _, v := range visits {
		if v.arrived >= from {
			all++
		}
		if v.arrived >= from && v.served {
			served++
		}
		if v.arrived >= from && v.served && v.tries == 1 {
			atOnce++
		}
	}
	return fmt.Sprintf("%d of %d, %d at the first try", served, all, atOnce)
}

var surges = []struct {
	patience float64
	phases   []phase
	report   func([]*visit) string
}{
	{2, []phase{{2 * capacity, 30}}, func(visits []*visit) string {
		served := 0
		for _, v := range visits {
			if v.served && v.left <= 30 {
				served++
			}
		}
		return fmt.Sprintf("%.2f", float64(served)/(30*capacity))
	}},
	{2, []phase{{10, 2}, {30, 4}, {10, 25}}, func(visits []*visit) string { return firstTries(visits, 2+4+5) }},
	{60, []phase{{0.9 * capacity, 30}}, func(visits []*visit) string { return firstTries(visits, 0) }},
}

// burst has clients arrive whether or not the earlier ones have been served. The servers mostly sleep, so all run at once.
func (b *bench) burst(ctx context.Context) error {
	var group errgroup.Group
	reports := make([][3]string, len(entries))
	for i, e := range entries {
		for j, surge := range surges {
			group.Go(func() error {
				pool, err := connect(ctx, b.url, 4)
				if err != nil {
					return err
				}
				defer pool.Close()
				send, stop, err := e.start(pool)
				if err != nil {
					return err
				}
				defer stop()
				if _, err := send(ctx, keyNumber(lastKey.Add(1))); err != nil {
					return err
				}
				reports[i][j] = surge.report(crowd(ctx, send, surge.patience, surge.phases))
				return nil
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	table("Clients that give up and retry", "Entry | Successes at twice the capacity, of capacity | Served, from 5 s after a burst | Patient clients at 0.9 of capacity")
	for i, e := range entries {
		fmt.Printf("| %s | %s | %s | %s |\n", e.name, reports[i][0], reports[i][1], reports[i][2])
	}
	return nil
}

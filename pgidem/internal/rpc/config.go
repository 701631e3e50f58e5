package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// Config has the fields of idemgrpc.Config and idemconnect.Config.
type Config struct {
	Scope            func(context.Context) (string, error)
	Methods          []string
	KeyField         func(string) string
	Fingerprint      func(context.Context, proto.Message) ([]byte, error)
	RequireKey       bool
	KeylessTx        bool
	SkipKeyless      bool
	Fate             func(Code) idemhttp.Fate
	MaxResponseBytes int64
	AcquireTimeout   time.Duration
	WholePool        bool
	Options          []pgidem.Option
	RetryAfter       time.Duration
	Logger           *slog.Logger
}

// resolve checks c, fills in its defaults, and returns what its options add up to.
func (c *Config) resolve() (settings protocol.Settings, err error) {
	if err := protocol.Apply(&settings, c.Options); err != nil {
		return settings, fmt.Errorf("Config.Options: %w", err)
	}
	if err := c.check(&settings); err != nil {
		return settings, err
	}
	settings.AcquireTimeout = cmp.Or(c.AcquireTimeout, 10*time.Second)
	settings.DeadlineIsClients = true
	settings.HidesKey, settings.Seals = true, true
	c.KeylessTx = c.KeylessTx || settings.Isolation != "" && !c.SkipKeyless
	c.Methods = slices.Clone(c.Methods)
	c.MaxResponseBytes = cmp.Or(c.MaxResponseBytes, 4<<20)
	c.RetryAfter = cmp.Or(c.RetryAfter, time.Second)
	return settings, nil
}

func (c *Config) check(settings *protocol.Settings) error {
	// A misspelt name would leave its method unprotected, in silence.
	for _, name := range c.Methods {
		switch method := FindMethod(name); {
		case method == nil:
			return fmt.Errorf(`Config.Methods: this program has no method %q; the form is "/package.Service/Method"`, name)
		case method.IsStreamingClient() || method.IsStreamingServer() || hasNoSideEffects(method):
			return fmt.Errorf("Config.Methods: %s is a stream or has no side effects, and cannot be covered", name)
		case c.KeyField != nil:
			if err := checkKeyField(name, method.Input(), c.KeyField(name)); err != nil {
				return err
			}
		}
	}
	switch {
	case c.Scope == nil:
		return errors.New("no Config.Scope; use SingleTenant if there is only one caller")
	case c.RequireKey && c.SkipKeyless:
		return errors.New("Config.RequireKey and Config.SkipKeyless contradict each other")
	case c.KeylessTx && c.SkipKeyless:
		return errors.New("Config.KeylessTx and Config.SkipKeyless contradict each other")
	case c.MaxResponseBytes < 0:
		return errors.New("negative Config.MaxResponseBytes")
	case c.MaxResponseBytes > record.MaxResultBytes-1<<20:
		return errors.New("Config.MaxResponseBytes is over 255 MiB")
	case c.AcquireTimeout < 0:
		return errors.New("negative Config.AcquireTimeout")
	case c.RetryAfter < 0:
		return errors.New("negative Config.RetryAfter")
	case settings.Codec != nil:
		return errors.New("Config.Options: WithCodec does not apply to responses")
	}
	return nil
}

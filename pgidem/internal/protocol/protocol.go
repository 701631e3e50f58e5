// Package protocol has the type behind pgidem.Option, and the functions that apply options.
package protocol

import (
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
)

// Settings is what a pgidem.Option changes. An alias would change the type of Option.
type Settings claim.Settings

// Apply sets s to the defaults as changed by opts.
func Apply[O ~func(*Settings) error](s *claim.Settings, opts []O) error {
	*s = claim.Defaults
	for _, opt := range opts {
		if opt == nil {
			return errors.New("pgidem: an option is nil")
		}
		if err := opt((*Settings)(s)); err != nil {
			return err
		}
	}
	return nil
}

// Options is Apply in the form that the layers below take.
func Options[O ~func(*Settings) error](opts []O) claim.Options {
	return func(s *claim.Settings) error { return Apply(s, opts) }
}

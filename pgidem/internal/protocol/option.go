package protocol

import "errors"

// An Option fills in the Settings of a call.
type Option func(*Settings) error

// Apply sets s to the defaults as changed by opts.
func Apply[O ~func(*Settings) error](s *Settings, opts []O) error {
	*s = Defaults
	for _, opt := range opts {
		if opt == nil {
			return errors.New("pgidem: an option is nil")
		}
		if err := opt(s); err != nil {
			return err
		}
	}
	return nil
}

// Options is Apply as one Option.
func Options[O ~func(*Settings) error](opts []O) Option {
	return func(s *Settings) error { return Apply(s, opts) }
}

// Given returns a transport's settings as an Option.
func Given(settings Settings) Option {
	return func(s *Settings) error {
		*s = settings
		s.RunOnly = "" // a savepoint in place of the transaction passes over such options
		return nil
	}
}

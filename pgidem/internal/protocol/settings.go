package protocol

import (
	"context"
	"crypto/cipher"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
)

// Settings is what options add up to.
type Settings struct {
	TTL         time.Duration
	Wait        time.Duration
	Isolation   pgx.TxIsoLevel
	IdleTimeout time.Duration
	BatchSize   int32
	// Grace is how long the work may go on after its context has ended.
	Grace time.Duration
	// Strict makes errors of the warnings about results that storage changes.
	Strict bool
	// Codec is a Codec[T] for the call's T, or nil.
	Codec any
	// Encrypt, if set, encrypts new results. It and Decrypt open stored ones.
	Encrypt cipher.AEAD
	Decrypt []cipher.AEAD
	// Observer, if set, is told how each call ended.
	Observer func(context.Context, Event)
	// RunOnly names an option that was given and that Do cannot honour.
	RunOnly string

	Request
}

// Apply sets s to the defaults as changed by opts.
func Apply[O ~func(*Settings) error](s *Settings, opts []O) error {
	*s = Settings{TTL: 24 * time.Hour, IdleTimeout: time.Minute, BatchSize: 1000}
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

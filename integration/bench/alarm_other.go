//go:build !linux

package main

import "time"

// An alarm is Go's own timer, however much that overshoots.
type alarm struct{}

func newAlarm() (*alarm, error) { return &alarm{}, nil }

func (*alarm) await(due time.Time) error {
	time.Sleep(time.Until(due))
	return nil
}

func (*alarm) Close() error { return nil }

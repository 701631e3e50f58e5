//go:build !unix

package devdb

import "os/exec"

// Without a janitor, only Remove cleans up.

type owner struct{}

func (owner) apply(*exec.Cmd) {}

func (*Scratch) adopt() error { return nil }

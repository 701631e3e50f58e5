package devdb

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// A Scratch is a temporary folder for a server. However this process ends, the
// folder is removed and a server whose pid is in data/postmaster.pid or server.pid
// is stopped.
type Scratch struct {
	Dir     string
	owner   owner
	dismiss func()
}

// NewScratch creates the folder.
func NewScratch() (*Scratch, error) { return newScratchIn("") }

// newScratchIn takes "" for the usual temporary folder.
func newScratchIn(parent string) (_ *Scratch, err error) {
	s := &Scratch{dismiss: func() {}}
	if s.Dir, err = os.MkdirTemp(parent, "pgidem-devdb-"); err != nil {
		return nil, err
	}
	if err := s.adopt(); err != nil {
		s.Remove()
		return nil, err
	}
	return s, nil
}

// Command prepares a program to run in the folder, as its owner. That is not root,
// whom Postgres and PgBouncer refuse.
func (s *Scratch) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = s.Dir
	// PGPORT and its like would override the configuration file.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C"}
	for _, name := range []string{"LD_LIBRARY_PATH", "SYSTEMROOT", "COMSPEC"} {
		if value, ok := os.LookupEnv(name); ok {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
	}
	s.owner.apply(cmd)
	return cmd
}

// Run runs a Command. Its error includes the program's output.
func (s *Scratch) Run(ctx context.Context, program string, args ...string) error {
	// Stopping initdb halfway would leave its child writing to the folder.
	if err := ctx.Err(); err != nil {
		return err
	}
	if output, err := s.Command(context.WithoutCancel(ctx), program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", filepath.Base(program), err, output)
	}
	return nil
}

// Remove removes the folder.
func (s *Scratch) Remove() {
	s.dismiss()
	_ = os.RemoveAll(s.Dir) // nothing more can be done about a temporary folder
}

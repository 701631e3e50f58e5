package devdb

import (
	"context"
	"fmt"
	"path/filepath"
)

// Standby starts a streaming standby of c. It copies the files with c stopped, since
// not every build of Postgres comes with pg_basebackup.
func (c *Cluster) Standby(ctx context.Context) (*Cluster, error) {
	if err := c.Stop(ctx, "fast"); err != nil {
		return nil, err
	}
	primary := fmt.Sprintf("primary_conninfo = 'host=127.0.0.1 port=%d user=postgres'", c.Port)
	return create(ctx, "", c.bin, []string{primary}, func(standby *Cluster) error {
		if err := standby.scratch.Run(ctx, "cp", "-Rp", c.data(), standby.data()); err != nil {
			return err
		}
		if err := standby.scratch.Run(ctx, "touch", filepath.Join(standby.data(), "standby.signal")); err != nil {
			return err
		}
		return c.Start(ctx)
	})
}

// Promote makes a standby the primary.
func (c *Cluster) Promote(ctx context.Context) error {
	return c.run(ctx, "pg_ctl", "promote", "--wait")
}

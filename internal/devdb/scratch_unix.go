//go:build unix

package devdb

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
)

// janitor waits for its standard input to close, which happens even if this process
// is killed. It repeats, because a server may be starting at that very moment.
const janitor = `
trap '' INT TERM HUP
cat >/dev/null
for try in $(seq 100); do
	for file in "$1/data/postmaster.pid" "$1/server.pid"; do
		pid=$(head -n 1 "$file") && kill -QUIT "$pid" || continue
		for wait in $(seq 100); do
			[ -e "$file" ] && kill -0 "$pid" || break
			sleep 0.05
		done
	done
	rm -rf "$1" && break
	sleep 0.05
done`

type owner struct{ credential *syscall.Credential }

func (o owner) apply(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: o.credential}
}

// adopt starts the folder's janitor and, for root, hands the folder to another user.
func (s *Scratch) adopt() error {
	cmd := exec.Command("/bin/sh", "-c", janitor, "janitor", s.Dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of Ctrl-C's reach
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.dismiss = func() {
		_ = stdin.Close()
		_ = cmd.Wait()
	}
	if os.Geteuid() != 0 {
		return nil
	}

	account, err := user.Lookup("nobody")
	if err != nil {
		return fmt.Errorf("find a user other than root: %w", err)
	}
	uid, err := strconv.Atoi(account.Uid)
	if err != nil {
		return err
	}
	gid, err := strconv.Atoi(account.Gid)
	if err != nil {
		return err
	}
	s.owner.credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return os.Chown(s.Dir, uid, gid)
}

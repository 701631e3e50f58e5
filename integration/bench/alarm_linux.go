package main

import (
	"cmp"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// An alarm is a timerfd. Go's own timers wait in epoll, whose timeout counts whole
// milliseconds, and nanosleep would hold a thread for each client.
type alarm struct{ *os.File }

func newAlarm() (*alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	return &alarm{os.NewFile(uintptr(fd), "timerfd")}, nil
}

func (a *alarm) await(due time.Time) error {
	raw, err := a.SyscallConn()
	if err != nil {
		return err
	}
	// Setting the timer clears its last expiry, so there is no need to read that.
	pollErr := raw.Read(func(fd uintptr) (done bool) {
		left := time.Until(due)
		if left > 0 {
			err = unix.TimerfdSettime(int(fd), 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(left))}, nil)
		}
		return left <= 0 || err != nil
	})
	return cmp.Or(err, pollErr)
}

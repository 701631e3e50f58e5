package idemgrpc

import (
	"context"

	"google.golang.org/genproto/googleapis/rpc/code"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/rpc"
)

// A Fate is what becomes of a handler's writes and of its reply. The reply is sent in every
// case, but that a server's error becomes UNAVAILABLE if the database was the cause. So does a
// refusal whose writes were to be kept, if only a retry can keep them.
type Fate = idemhttp.Fate

const (
	// Commit commits the writes and stores the response. It is not for an error, which is
	// rolled back, and the answer is INTERNAL.
	Commit = idemhttp.Commit
	// RollBack undoes the writes and stores nothing, so the same key runs again.
	RollBack = idemhttp.RollBack
	// CommitAndForget commits the writes and stores nothing, so the same key runs again and
	// repeats them. If the handler has returned an error and the transaction cannot commit, as
	// after a unique violation, it is rolled back and that error is sent all the same. After a pgidem.Step
	// or Call, an error that has written since is stored.
	CommitAndForget = idemhttp.CommitAndForget
)

// KeepRefusals is a Config.Fate under which every refusal keeps what the handler wrote, also
// through [Tx]. It is [Commit] for OK, [RollBack] for UNKNOWN,
// DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS, and otherwise [CommitAndForget].
func KeepRefusals(c code.Code) Fate { return rpc.KeepRefusals(c) }

// SetFate overrules Config.Fate for the call that ctx belongs to. The last call counts, and the
// reply is sent as it was returned. It is [idemhttp.SetFate], and fails where that does.
func SetFate(ctx context.Context, fate Fate) error { return idemhttp.SetFate(ctx, fate) }

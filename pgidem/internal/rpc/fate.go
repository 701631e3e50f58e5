package rpc

import (
	"context"
	"fmt"

	"google.golang.org/genproto/googleapis/rpc/code"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// KeepRefusals is idemhttp.KeepRefusals for the HTTP equivalent of c.
func KeepRefusals(c Code) idemhttp.Fate {
	switch {
	case c == code.Code_OK:
		return idemhttp.Commit
	case isServerFault(c):
		return idemhttp.RollBack
	}
	return idemhttp.CommitAndForget
}

var inCore = map[idemhttp.Fate]session.Fate{
	idemhttp.Commit: session.Commit, idemhttp.RollBack: session.RollBack, idemhttp.CommitAndForget: session.CommitAndForget,
}

// judge picks the fate of a reply. ctx ends with the handler's.
func (s *Server) judge(ctx context.Context, served *serve.Request, reply Reply) (session.Fate, error) {
	c := code.Code_OK
	if reply.Err != nil {
		if c = Code(reply.Status.GetCode()); c == code.Code_OK { // an error all the same
			c = code.Code_UNKNOWN
		}
	}
	if isServerFault(c) {
		if err := served.Attempt().Interrupted(); err != nil {
			return 0, err
		}
	}
	fate, chosen := served.Chosen()
	switch {
	case chosen:
	case s.cfg.Fate != nil:
		byCode := s.cfg.Fate(c)
		var known bool
		if fate, known = inCore[byCode]; !known {
			return 0, fmt.Errorf("Config.Fate returned %d for %v, which is not Commit, RollBack or CommitAndForget", byCode, c)
		}
	case c == code.Code_OK:
		fate = session.Commit
	case isServerFault(c), c == code.Code_CANCELLED, c == code.Code_ABORTED: // the last two ask for a retry
		fate = session.RollBack
	default:
		fate = served.FateOfRefusal(ctx, c == code.Code_RESOURCE_EXHAUSTED)
	}
	switch {
	case c == code.Code_OK, fate == session.RollBack:
		return fate, nil
	case fate == session.Commit:
		return 0, fmt.Errorf("the fate of %v is Commit, but an error cannot be stored; use CommitAndForget", c)
	case ctx.Err() != nil:
		return 0, fault.CutShort(ctx.Err())
	}
	return served.KeepRefusal(ctx)
}

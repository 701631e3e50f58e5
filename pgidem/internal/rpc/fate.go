package rpc

import (
	"fmt"

	"google.golang.org/genproto/googleapis/rpc/code"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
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

var inCore = map[idemhttp.Fate]protocol.Fate{
	idemhttp.Commit: protocol.Commit, idemhttp.RollBack: protocol.RollBack, idemhttp.CommitAndForget: protocol.CommitAndForget,
}

var allFates = []protocol.Fate{protocol.Commit, protocol.RollBack, protocol.CommitAndForget}

// judge picks the fate of a reply.
func (s *Server) judge(a *protocol.Attempt, reply Reply) (protocol.Fate, error) {
	c := code.Code_OK
	if reply.Err != nil {
		if c = reply.Code; c == code.Code_OK { // an error all the same
			c = code.Code_UNKNOWN
		}
	}
	if isServerFault(c) {
		if err := a.Interrupted(); err != nil {
			return 0, err
		}
	}
	fate, chosen := a.Chosen()
	switch {
	case chosen:
	case s.cfg.Fate != nil:
		byCode := s.cfg.Fate(c)
		var known bool
		if fate, known = inCore[byCode]; !known {
			return 0, fmt.Errorf("Config.Fate returned %d for %v, which is not Commit, RollBack or CommitAndForget", byCode, c)
		}
	case c == code.Code_OK:
		fate = protocol.Commit
	case isServerFault(c):
		fate = protocol.RollBack
	default:
		a.Refused(a)
		fate = protocol.RollBack
	}
	switch {
	case c == code.Code_OK, fate == protocol.RollBack:
		return fate, nil
	case fate == protocol.Commit:
		return 0, fmt.Errorf("the fate of %v is Commit, but an error cannot be stored; use CommitAndForget", c)
	}
	return a.KeepRefusal(a)
}

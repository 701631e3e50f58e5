package savepoint

import "github.com/pgidem/idempotency/pgidem/internal/db"

// A spare is a savepoint at the bottom of a transaction of the library's that nothing needs. It spares an
// existing handler the round trips of its Begin and its Commit:
//
//   - One can be sent with the claim, and the first Begin takes it if nothing was sent meanwhile.
//   - A commit that is sure to succeed leaves its savepoint, for the next Begin or the COMMIT to release.
//
// A statement that runs inside a spare savepoint is none the worse, as nothing rolls back to it.
type spare int

const (
	neverSpare spare = iota
	noSpare
	unusedSpare
	usedSpare
)

// AllowSpare is for a transaction that the library commits. sent says that db.BeginNest was sent last.
func (s *Stack) AllowSpare(sent bool) {
	s.spare = noSpare
	if sent {
		s.spare = unusedSpare
	}
}

// MarkSpareUsed is called before anything is sent that may write. It does not need the connection.
func (s *Stack) MarkSpareUsed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.spare == unusedSpare {
		s.spare = usedSpare
	}
}

// takeSpare returns the command that makes a new savepoint, which is empty if there is one already.
func (s *Stack) takeSpare() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	had := s.spare
	if s.Top().within != nil || had == neverSpare || had == noSpare {
		return db.BeginNest
	}
	s.spare = noSpare
	if had == unusedSpare {
		return ""
	}
	return db.ReleaseNest + ";" + db.BeginNest
}

// keepAsSpare reports whether t, which is to be committed, has become the spare savepoint instead.
func (s *Stack) keepAsSpare(t *Savepoint) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	isAlone := s.Top() == t && t.within.within == nil
	releaseMatters := t.readOnly || t.missedByLocks || t.setConstraints || len(t.settings) > 0 || len(t.tables) > 0
	if s.spare == neverSpare || !isAlone || releaseMatters {
		return false
	}
	s.top.Store(t.within)
	s.spare = usedSpare
	return true
}

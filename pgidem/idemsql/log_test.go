package idemsql_test

import (
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
)

// Neither test is parallel, because they read the default log.

func TestLateLog(t *testing.T) { behaviour.TestLateLog(t, behaviour.SQLService("pgx")) }

func TestHookLog(t *testing.T) { behaviour.TestHookLog(t, behaviour.SQLService("pgx")) }

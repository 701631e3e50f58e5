package pgidem_test

import (
	"testing"

	"github.com/pgidem/idempotency/internal/standin"
)

func TestStandInAgreesWithThePool(t *testing.T) { standin.Test(t, standin.Pgx()) }

func TestStandInLimitsAreStated(t *testing.T) { standin.TestDocs(t) }

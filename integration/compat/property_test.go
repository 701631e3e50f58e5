package compat

import (
	"testing"

	"github.com/pgidem/idempotency/internal/standin"
)

func TestStandInAgreesWithThePool(t *testing.T) { standin.Test(t, standin.SQL("postgres")) }

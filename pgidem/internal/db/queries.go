package db

import (
	_ "embed"
	"strings"
)

// all has the queries in the form that sqlc checks against the schema.
//
//go:embed queries.sql
var all string

// query returns a query with its name in front, which the server's log and a tracer show, and with no other comment.
func query(name string) string {
	start := "-- name: " + name + " "
	_, text, found := strings.Cut(strings.ReplaceAll(all, "\r", ""), start) // a checkout may have CRLF
	if !found {
		panic("queries.sql has no query " + name)
	}
	text, _, _ = strings.Cut(start+text, ";\n")
	first, rest, _ := strings.Cut(text, "\n")
	for strings.HasPrefix(rest, "--") {
		_, rest, _ = strings.Cut(rest, "\n")
	}
	return first + "\n" + rest + "\n"
}

// Each is the query of its name.
var (
	InsertClaim    = query("InsertClaim")
	PrepareRead    = query("PrepareRead")
	Read           = query("Read")
	BeginReading   = query("BeginReading")
	PrepareLookup  = query("PrepareLookup")
	ReadFinished   = query("ReadFinished")
	Claim          = query("Claim")
	ClaimWithin    = query("ClaimWithin")
	Complete       = query("Complete")
	CompleteAt     = query("CompleteAt")
	AwaitLock      = query("AwaitLock")
	Reclaim        = query("Reclaim")
	DropParameters = query("DropParameters")
	ForbidScans    = query("ForbidScans")
	Forget         = query("Forget")
	Unreserve      = query("Unreserve")
	RestoreScans   = query("RestoreScans")
	ClaimBatch     = query("ClaimBatch")
	CompleteBatch  = query("CompleteBatch")
	LimitIdle      = query("LimitIdle")
	PlainPays      = query("PlainPays")
	BeginCall      = query("BeginCall")
	Release        = query("Release")
	RollBackTo     = query("RollBackTo")
	MarkWork       = query("MarkWork")
	RollBackWork   = query("RollBackWork")
	Commit         = query("Commit")
	RollBack       = query("RollBack")
	HonourReadOnly = query("HonourReadOnly")

	Isolation             = query("Isolation")
	CanCountLocks         = query("CanCountLocks")
	CountLocks            = query("CountLocks")
	HasWritten            = query("HasWritten")
	ShowSetting           = query("ShowSetting")
	SetLocal              = query("SetLocal")
	RaiseDurability       = query("RaiseDurability")
	HasDeferrableTriggers = query("HasDeferrableTriggers")
	CheckNow              = query("CheckNow")
	CheckLater            = query("CheckLater")
	InitiallyImmediate    = query("InitiallyImmediate")
	WhichDatabase         = query("WhichDatabase")
	BeginNest             = query("BeginNest")
	ReleaseNest           = query("ReleaseNest")
	RollBackNest          = query("RollBackNest")
	ReadOnly              = query("ReadOnly")
	Ping                  = query("Ping")

	PurgeBatch = query("PurgeBatch")

	SchemaVersion = query("SchemaVersion")
)

package api

import "fmt"

// The values of Error.Code.
const (
	// CodeInvalid is a request that is malformed or out of range.
	CodeInvalid = "invalid"
	// CodeUnauthorized is a missing or wrong token.
	CodeUnauthorized = "unauthorized"
	// CodeForbidden is a request from a web page of another origin.
	CodeForbidden = "forbidden"
	// CodeNotFound is an unknown group, instance, node or route.
	CodeNotFound = "not-found"
	// CodeConflict is a group that exists with another definition, or a server that another group has.
	CodeConflict = "conflict"
	// CodeInProgress is an operation that must wait for a failover under way.
	CodeInProgress = "in-progress"
	// CodeNoCandidate is a failover for which no replica is fit.
	CodeNoCandidate = "no-candidate"
	// CodeRefused is an operation that would put data or the quorum at risk.
	CodeRefused = "refused"
	// CodeRedis is a Redis server that cannot be reached or used.
	CodeRedis = "redis"
	// CodeUnavailable is a node that has no leader, or cannot vouch for its answer.
	CodeUnavailable = "unavailable"
	// CodeOutcomeUnknown is a change that may or may not have been made. A client repeats a request that
	// got CodeUnavailable on another node, and never one that got this.
	CodeOutcomeUnknown = "outcome-unknown"
	// CodeUnreachable is the client's own code for a cluster of which no node answered.
	CodeUnreachable = "unreachable"
	// CodeTooLarge is a request over the size limit.
	CodeTooLarge = "too-large"
	// CodeInternal is any other failure.
	CodeInternal = "internal"
)

// Error is a failure with a stable code and a message that names the cause and the fix.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error with a formatted message.
func Errorf(code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

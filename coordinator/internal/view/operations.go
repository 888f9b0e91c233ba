package view

import (
	"context"

	"regent/coordinator/api"
)

// NoGroup is the error for a name that no group has.
func NoGroup(name string) error {
	return api.Errorf(api.CodeNotFound, "there is no group %q; `regent group list` shows the groups", name)
}

// Operations is how every front end changes or inspects things. Any node takes any call and forwards
// changes to the leader; when one returns, this node's View shows it. Errors are *api.Error.
type Operations interface {
	// AddGroup creates a group and reports whether it was new. Repeating it with any member's address
	// and no other settings changes nothing; a different definition is a conflict.
	AddGroup(ctx context.Context, name string, spec api.GroupSpec) (created bool, err error)
	SetGroup(ctx context.Context, name string, patch api.SettingsPatch) error
	RemoveGroup(ctx context.Context, name string) error
	PauseGroup(ctx context.Context, name string, paused bool) error
	// ResetGroup forgets the replicas that are down, where that is safe. It never drops a live one.
	ResetGroup(ctx context.Context, name string) error
	// Failover returns once the failover has ended or is found to be waiting for something; with
	// NoWait, once it has begun. An aborted one is a result, not an error.
	Failover(ctx context.Context, name string, req api.FailoverRequest) (api.Failover, error)
	// ChangeInstance takes the verb forget, adopt, drain or undrain.
	ChangeInstance(ctx context.Context, name, addr, verb string) error

	// ReportGateway registers a gateway, and Gateways lists those of one group, or of all if the name is empty.
	// Both do without a leader.
	ReportGateway(ctx context.Context, report api.Gateway) error
	Gateways(ctx context.Context, group string) []api.Gateway

	// Sync returns once the View holds all that a quorum had committed when it was called.
	Sync(ctx context.Context) error
	RemoveNode(ctx context.Context, name string) error
	// TransferLeadership hands over to the named node, or to any if the name is empty.
	TransferLeadership(ctx context.Context, to string) error
	Backup(ctx context.Context) ([]byte, error)
	// Restore brings in a backup's groups, paused, and returns their names.
	Restore(ctx context.Context, backup []byte) ([]string, error)

	// Doctor audits one group, or all of them if the name is empty.
	Doctor(ctx context.Context, name string) (api.DoctorReport, error)
	Verify(ctx context.Context, name string, req api.VerifyRequest, progress func(api.VerifyProgress)) (api.VerifyReport, error)
}

// Package watch watches one group from one node. It feeds the group's failover.Watcher with what the servers, the
// other nodes and the log say, and carries out what that decides.
//
// A group has no goroutine of its own. It asks the node's queue for a turn when it has something to do, and a turn
// waits for nothing: each visit and each commit runs on a goroutine that ends with it. So a server that hangs holds
// up nothing else.
package watch

import (
	"context"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/view"
	"regent/failover"
	"regent/raftstore"
)

// Node is all that a group sees of the node that it runs on. The group calls it with its own lock held, so none of
// the methods may wait or call back into the group.
type Node interface {
	State() NodeState
	// ShareVerdict tells the other nodes what this one finds of the group's master. The zero Verdict withdraws that.
	ShareVerdict(group string, v failover.Verdict)
	// Publish shows the group's entry to the front ends, and then the events. A nil entry withdraws the group.
	Publish(group string, entry *view.Entry, events []api.Event)
	// Server returns a new way to the server at addr. It connects only when it is used.
	Server(addr string) Server
}

// NodeState is how the node stands at one moment.
type NodeState struct {
	// Term is nil unless the node leads.
	Term    Term
	Cluster api.Cluster
	// Started is when the node started, and the origin of its ticks.
	Started time.Time
	// Live holds from when the node has first caught up. Until then the log is only being replayed.
	Live bool
	// Apart means that the nodes are on more than one machine.
	Apart bool
	// Owner returns a group other than the one named that has a run id or an address on record, or "".
	Owner func(group, key string) string
}

// Term is one spell of the node's leadership. Two spells never compare as equal.
type Term interface {
	// Commit returns once the update has been applied on this node, or has failed.
	Commit(raftstore.Update) error
	Fence() *redislink.Fence
}

// Server is the way to one Redis server. Visit and Close are called one at a time. The rest may be called at any time.
type Server interface {
	// Visit carries out a job. The connection that it leaves open lives until ctx ends.
	Visit(ctx context.Context, v Visit) failover.Reply
	// Redial frees a visit that is stuck on a dead connection.
	Redial(ctx context.Context, access raftstore.Access)
	// AwaitPort reports whether the server accepts a connection before ctx ends. It may give up sooner.
	AwaitPort(ctx context.Context) bool
	// Listen blocks in a read until the socket closes, and reports whether it had got that far. It calls connected
	// as that read begins.
	Listen(ctx context.Context, g *raftstore.Group, connected func(), heard func(redislink.Hello)) bool
	Close()
}

// Visit is a job, with the state and the term in which it was issued.
type Visit struct {
	Job   failover.Job
	Group *raftstore.Group
	Term  Term
	// Sent is called before the server is waited for, and Heard before anything else is.
	Sent, Heard func()
}

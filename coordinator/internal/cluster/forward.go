package cluster

import (
	"context"
	"errors"
	"runtime/debug"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
	"regent/raftstore"
)

// leaderRequest is something that only the leader can do.
type leaderRequest struct {
	Kind string `json:"kind"`
	// Name is the method of a call, or the node to remove or to hand over to.
	Name string `json:"name,omitempty"`
	Body []byte `json:"body,omitempty"`
	// Within is the time that the caller has left, or zero.
	Within time.Duration `json:"within,omitempty"`
	// repeatable marks a request that changes nothing. Only the sender needs to know.
	repeatable bool
}

const (
	requestCall     = "call"
	requestRemove   = "remove"
	requestTransfer = "transfer"
	requestRestore  = "restore"
)

type leaderReply struct {
	// Elsewhere means that nothing was done, because this node does not lead.
	Elsewhere bool       `json:"elsewhere,omitempty"`
	Body      []byte     `json:"body,omitempty"`
	Groups    []string   `json:"groups,omitempty"`
	Error     *api.Error `json:"error,omitempty"`
	// Index covers what the request committed.
	Index uint64 `json:"index,omitempty"`
}

// maxLeaderRequests bounds the requests that a leader works on at once, from all the nodes together.
const maxLeaderRequests = 4096

// errElsewhere asks for a request that has had no effect to be put to the next leader.
var errElsewhere = errors.New("ask the next leader")

// Forward runs Handlers.Call on the leader, and returns once this node has applied what that committed.
// It waits a few seconds for a leader, and never repeats a call whose outcome is unknown.
func (c *Cluster) Forward(ctx context.Context, method string, body []byte) ([]byte, error) {
	out, err := c.submit(ctx, leaderRequest{Kind: requestCall, Name: method, Body: body})
	return out.Body, err
}

// AskLeader is Forward for a call that changes nothing. Such a call may run more than once, so it can use a
// kept connection, where Forward opens one each time.
func (c *Cluster) AskLeader(ctx context.Context, method string, body []byte) ([]byte, error) {
	out, err := c.submit(ctx, leaderRequest{Kind: requestCall, Name: method, Body: body, repeatable: true})
	return out.Body, err
}

// RemoveNode takes a node out of the cluster for good, unless that would break the quorum.
func (c *Cluster) RemoveNode(ctx context.Context, name string) error {
	_, err := c.submit(ctx, leaderRequest{Kind: requestRemove, Name: name})
	return err
}

// TransferLeadership hands leadership to the named voter, or to any if to is empty.
func (c *Cluster) TransferLeadership(ctx context.Context, to string) error {
	if _, err := c.submit(ctx, leaderRequest{Kind: requestTransfer, Name: to}); err != nil {
		return err
	}
	_ = c.Sync(ctx) // Only so that Status names the new leader.
	return nil
}

// Backup returns all groups as they are committed now.
func (c *Cluster) Backup(ctx context.Context) ([]byte, error) {
	if err := c.Sync(ctx); err != nil {
		return nil, err
	}
	backup, err := c.store.Backup()
	if err != nil {
		return nil, api.Errorf(api.CodeInternal, "%v", err)
	}
	return backup, nil
}

// Restore brings back the groups of a backup, paused, and returns their names. Other groups stay as they are.
func (c *Cluster) Restore(ctx context.Context, backup []byte) ([]string, error) {
	out, err := c.submit(ctx, leaderRequest{Kind: requestRestore, Body: backup})
	return out.Groups, err
}

// leaderWait is how long a request waits for an election.
func (c *Cluster) leaderWait() time.Duration { return max(4*time.Second, 8*c.cfg.ElectionTimeout) }

func (c *Cluster) errNoLeader() error {
	if why := c.waitingFor(); why != "" {
		return api.Errorf(api.CodeUnavailable, "node %s has no leader: %s", c.cfg.Name, why)
	}
	return api.Errorf(api.CodeUnavailable, "node %s cannot reach a leader: check that a majority of the nodes is up, with `regent cluster members`", c.cfg.Name)
}

func (c *Cluster) submit(ctx context.Context, req leaderRequest) (leaderReply, error) {
	for giveUp := time.Now().Add(c.leaderWait()); ; {
		changed := c.changes.next()
		out, err := c.deliver(ctx, req)
		switch {
		case err != nil:
			return leaderReply{}, err
		case !out.Elsewhere:
			// The request has been carried out, so a follower that lags is no reason to report a failure.
			ctx, cancel := context.WithTimeout(ctx, c.commitLimit())
			_ = c.store.Await(ctx, out.Index)
			cancel()
			if out.Error != nil {
				return leaderReply{}, out.Error
			}
			return out, nil
		case time.Now().After(giveUp) || !pause(ctx, loopInterval/5, changed) || c.ctx.Err() != nil:
			return leaderReply{}, c.errNoLeader()
		}
	}
}

// deliver returns an error only if the outcome is unknown, and the request must not be repeated.
func (c *Cluster) deliver(ctx context.Context, req leaderRequest) (leaderReply, error) {
	leader := c.leaderID()
	if leader == "" || leader == c.id {
		return c.execute(ctx, req), nil
	}
	if deadline, ok := ctx.Deadline(); ok {
		req.Within = time.Until(deadline)
	}
	// A leader that was merely replaced answers soon. One that froze never does.
	ctx, cancel := c.whileLeader(ctx, leader, c.commitLimit())
	defer cancel()
	send := c.endpoint.Call
	if req.repeatable {
		send = c.endpoint.Ask
	}
	out, err := exchange[leaderReply](req, func(body []byte) ([]byte, error) {
		return send(ctx, c.known.target(leader), methodForward, body)
	})
	if errors.Is(err, peer.ErrNotSent) || err != nil && req.repeatable {
		return leaderReply{Elsewhere: true}, nil
	} else if err != nil {
		return out, api.Errorf(api.CodeOutcomeUnknown, "lost contact with the leader, %s, during the request (%v): check whether it took effect before you repeat it",
			peer.Name(leader), err)
	}
	return out, nil
}

// whileLeader returns a context that ends some grace after this node stops following leader.
func (c *Cluster) whileLeader(ctx context.Context, leader string, grace time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		for {
			changed := c.changes.next()
			if c.leaderID() != leader && pause(ctx, grace, nil) && c.leaderID() != leader {
				cancel()
			}
			select {
			case <-changed:
			case <-ctx.Done():
				return
			}
		}
	}()
	return ctx, cancel
}

func (c *Cluster) execute(ctx context.Context, req leaderRequest) (out leaderReply) {
	l := c.leading()
	if l == nil {
		return leaderReply{Elsewhere: true}
	}
	defer c.leaderRequests.Add(-1)
	if c.leaderRequests.Add(1) > maxLeaderRequests {
		return leaderReply{Error: &api.Error{Code: api.CodeUnavailable, Message: "the leader has too many requests under way: try again"}}
	}
	// The caller may well repeat the request, and it must not end one leader after another.
	defer func() {
		if p := recover(); p != nil {
			c.log.Error("a request failed on a bug: please report this", "kind", req.Kind, "name", req.Name, "error", p, "stack", string(debug.Stack()))
			out = leaderReply{Error: &api.Error{Code: api.CodeOutcomeUnknown, Message: "the request met a bug on the leader, " + c.cfg.Name + ", whose log has the details: check whether it took effect"}}
		}
	}()
	if req.Within > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, req.Within)
		defer cancel()
	}
	var err error
	switch req.Kind {
	case requestCall:
		out.Body, err = c.on.Call(ctx, req.Name, req.Body)
	case requestRemove:
		err = c.remove(ctx, l, req.Name)
	case requestTransfer:
		err = c.handOver(ctx, l, req.Name)
	case requestRestore:
		out.Groups, err = c.restore(ctx, l, req.Body)
	default:
		err = api.Errorf(api.CodeInvalid, "the leader, %s, runs an older release and cannot %s", c.cfg.Name, req.Kind)
	}
	if out.Elsewhere = errors.Is(err, errElsewhere); err != nil && !errors.As(err, &out.Error) {
		out.Error = &api.Error{Code: api.CodeInternal, Message: err.Error()}
		if ctx.Err() != nil {
			out.Error.Code = api.CodeOutcomeUnknown
		}
	}
	// Read before the check: under a later leader the index may rest on an entry that is never applied.
	if index := c.raft.CommitIndex(); c.leads(l) {
		out.Index = index
	} else {
		out.Index = c.store.Index()
	}
	return out
}

func (c *Cluster) restore(ctx context.Context, l *leadership, backup []byte) ([]string, error) {
	// A backup takes many times its size in memory.
	if !c.restoring.TryLock() {
		return nil, api.Errorf(api.CodeInProgress, "another backup is being restored: try again when that is done")
	}
	defer c.restoring.Unlock()
	for giveUp := time.Now().Add(c.commitLimit()); ; {
		updates, err := c.planRestore(backup)
		if err == nil {
			err = c.commit(ctx, l, raftstore.Entry{Updates: updates})
		} else if !errors.Is(err, raftstore.ErrConflict) {
			return nil, api.Errorf(api.CodeInvalid, "%v", err)
		}
		switch {
		case err == nil:
			names := make([]string, len(updates))
			for i, u := range updates {
				names[i] = u.Name
			}
			c.log.Warn("restored groups from a backup; they stay paused until resumed", "groups", len(names))
			return names, nil
		case !errors.Is(err, raftstore.ErrConflict):
			return nil, err
		case time.Now().After(giveUp) || !pause(ctx, loopInterval, nil):
			return nil, api.Errorf(api.CodeInProgress, "nothing was restored (%v): wait for the failover to end, or remove that group first", err)
		}
	}
}

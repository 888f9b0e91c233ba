package httpapi

import (
	"context"
	"math"
	"net"
	"slices"
	"strconv"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/view"
)

const (
	defaultWait = 30 * time.Second
	longestWait = time.Hour
	syncTimeout = 3 * time.Second
)

// lookUp returns the group if this node may answer for it, with a channel that closes at its next epoch.
// A look-up that is ofMaster waits out a hold. Callers read their own query parameters first.
func (s *server) lookUp(c *call, ofMaster bool) (*view.Entry, <-chan struct{}, error) {
	consistent, stale := c.flag("consistent", false), c.flag("stale", false)
	switch {
	case c.badParam != nil:
		return nil, nil, c.badParam
	case consistent && stale:
		return nil, nil, api.Errorf(api.CodeInvalid, "consistent and stale contradict each other; keep one")
	case consistent:
		ctx, cancel := context.WithTimeout(c.r.Context(), syncTimeout)
		defer cancel()
		if err := s.Ops.Sync(ctx); err != nil {
			return nil, nil, api.Errorf(api.CodeUnavailable, "no quorum confirmed the answer: %v", err)
		}
	}
	name := c.group()
	e, switched := s.View.Watch(name)
	answers := func() bool { return stale && s.View.Decided(name) || s.View.Vouches(e) }
	for ofMaster && e.Held() && answers() {
		if err := s.View.AwaitRelease(c.r.Context(), name); err != nil {
			return nil, nil, err
		}
		e, switched = s.View.Watch(name)
	}
	switch {
	case e == nil && (stale || consistent):
		return nil, nil, view.NoGroup(name)
	case e == nil:
		return nil, nil, s.missing(name)
	case answers():
		return e, switched, nil
	case e.Unverified:
		return nil, nil, api.Errorf(api.CodeUnavailable, "group %q was restored, and its master has not been checked against the live servers; see `regent status`, or add ?stale=true", name)
	case stale:
		return nil, nil, api.Errorf(api.CodeUnavailable, "%s, and does not know whether the last change to group %q was committed; ask another node", s.View.Doubt(), name)
	}
	return nil, nil, api.Errorf(api.CodeUnavailable, "%s and cannot vouch for group %q; ask another node, or add ?stale=true", s.View.Doubt(), name)
}

// missing is the error for a group that is not in the View, which a node that is behind cannot deny.
func (s *server) missing(name string) error {
	if s.View.Vouches(nil) {
		return view.NoGroup(name)
	}
	return api.Errorf(api.CodeUnavailable, "%s and knows no group %q; ask another node", s.View.Doubt(), name)
}

func (s *server) master(c *call) error {
	blocking := c.query.Has("after")
	after, wait := c.number("after", 0), c.duration("wait", defaultWait)
	if wait > longestWait {
		c.rejectParam("wait", "at most 1h")
	}
	if c.query.Has("wait") && !blocking {
		return api.Errorf(api.CodeInvalid, "wait needs after=EPOCH, the epoch of the last answer that you had")
	}
	e, switched, err := s.lookUp(c, true)
	if blocking {
		deadline := time.Now().Add(wait)
		var cannotVouch func() bool
		if name := c.group(); !c.flag("stale", false) {
			cannotVouch = func() bool { return !s.View.Vouches(s.View.Group(name)) }
		}
		c.client.Enter(admission.Listening)
		pass := func() {}
		for err == nil && e.Epoch <= after && time.Until(deadline) > 0 {
			pass()
			pass = s.queues.wait(c.r.Context(), switched, cannotVouch, time.After(time.Until(deadline)))
			if err = c.r.Context().Err(); err == nil {
				e, switched, err = s.lookUp(c, true)
			}
		}
		defer pass()
	}
	if err != nil {
		return err
	}
	host, port, err := net.SplitHostPort(e.Master)
	if err != nil {
		return api.Errorf(api.CodeUnavailable, "group %q has no master yet; `regent status` says why", e.Name)
	}
	number, _ := strconv.Atoi(port)
	return c.ok(api.Master{Group: e.Name, Addr: e.Master, Host: host, Port: number, Epoch: e.Epoch, State: e.State})
}

// readPolicy is a client's choice of where to read. Its maxLag can only tighten the group's.
type readPolicy struct {
	maxLag   time.Duration
	fallback bool
}

func (c *call) readPolicy() readPolicy {
	fallback := c.query.Has("fallback")
	if fallback && c.query.Get("fallback") != "master" {
		c.rejectParam("fallback", "master, or leave it out")
	}
	return readPolicy{maxLag: c.duration("max-lag", math.MaxInt64), fallback: fallback}
}

func (p readPolicy) choose(e *view.Entry) []api.Instance {
	fit := instancesWhere(e, func(i api.Instance) bool {
		return i.Addr != e.Master && i.Readable && i.LagMS <= p.maxLag.Milliseconds()
	})
	if len(fit) == 0 && p.fallback {
		return instancesWhere(e, func(i api.Instance) bool { return i.Addr == e.Master })
	}
	return fit
}

func instancesWhere(e *view.Entry, keep func(api.Instance) bool) []api.Instance {
	kept := []api.Instance{}
	for _, instance := range e.Instances {
		if keep(instance) {
			kept = append(kept, instance)
		}
	}
	return kept
}

func (s *server) replicas(c *call) error {
	policy, all := c.readPolicy(), c.flag("all", false)
	if all && c.query.Has("max-lag") {
		return api.Errorf(api.CodeInvalid, "all and max-lag contradict each other; keep one")
	}
	e, _, err := s.lookUp(c, false)
	if err != nil {
		return err
	}
	list := policy.choose(e)
	if all && len(e.Instances) > 1 {
		list = instancesWhere(e, func(i api.Instance) bool { return i.Addr != e.Master })
	}
	return c.ok(api.ReplicaList{Group: e.Name, Epoch: e.Epoch, Replicas: list})
}

func (s *server) lookUpInstance(c *call, ofMaster bool) (*view.Entry, api.Instance, error) {
	e, _, err := s.lookUp(c, ofMaster)
	if err != nil {
		return nil, api.Instance{}, err
	}
	addr := c.r.PathValue("instance")
	i := slices.IndexFunc(e.Instances, func(i api.Instance) bool { return i.Addr == addr })
	if i < 0 {
		return nil, api.Instance{}, api.Errorf(api.CodeNotFound, "group %q has no instance %q; write the address as `regent status` shows it", e.Name, addr)
	}
	return e, e.Instances[i], nil
}

// isMaster goes by the committed record alone, so that at most one instance passes in any epoch, and a
// master that only the coordinators cannot see keeps its traffic.
func (s *server) isMaster(c *call) error {
	e, instance, err := s.lookUpInstance(c, true)
	if err != nil {
		return err
	}
	if instance.Addr != e.Master {
		return api.Errorf(api.CodeUnavailable, "%s is not the master of group %q; %s is", instance.Addr, e.Name, e.Master)
	}
	return c.ok(instance)
}

func (s *server) isReadable(c *call) error {
	policy := c.readPolicy()
	e, instance, err := s.lookUpInstance(c, false)
	if err != nil {
		return err
	}
	reason := instance.Unreadable
	switch {
	case slices.ContainsFunc(policy.choose(e), func(i api.Instance) bool { return i.Addr == instance.Addr }):
		return c.ok(instance)
	case instance.Addr == e.Master:
		reason = "it is the master, which takes reads only with ?fallback=master and no fit replica"
	case instance.Readable:
		reason = "it lags by " + (time.Duration(instance.LagMS) * time.Millisecond).String()
	}
	return api.Errorf(api.CodeUnavailable, "%s is not fit to read from: %s", instance.Addr, reason)
}

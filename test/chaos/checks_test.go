//go:build chaos && linux

package chaos

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// checkEpochs fails if two nodes, or one at different times, named two masters for one epoch.
func (o *observer) checkEpochs() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return errors.Join(slices.Collect(maps.Values(o.conflicts))...)
}

// checkWrites fails if an overwrite destroyed more than it may, or if the master lacks confirmed writes that
// it should serve. The master is nil if the group has none.
func (w *world) checkWrites(g *group, master *server) error {
	began := time.Now()
	err := lab.Poll(lab.Patience, func() error {
		running := slices.DeleteFunc(slices.Clone(g.servers), func(s *server) bool { return !s.Awake() })
		if !g.refresh(running...) {
			return fmt.Errorf("the servers of group %s cannot all be read", g.name)
		}
		return nil
	})
	if master == nil {
		return errors.Join(err, g.judge())
	}
	return errors.Join(err, g.judge(), g.judgeServed(master.holder, began))
}

// A rest is the state that a group comes to by itself.
type rest struct {
	master      *server
	quarantined []api.Instance
	// starved means that the master refuses writes, since min-acks has left it no replica.
	starved bool
}

// checkRests fails unless, within the limit and with no operator, the nodes agree on a master, every server
// follows it or is quarantined, and a client that looks it up has a write taken. Only when min-acks lacked its
// proof, which takes a second fault, may the master be left with no replica and so refuse writes. A run with
// gateways counts that case and does not fail on it: its split brains can bring it about in a group of two.
func (w *world) checkRests(g *group, limit time.Duration) (r rest, err error) {
	began := time.Now()
	err = lab.Poll(limit, func() error {
		r = rest{}
		view, err := w.cluster.Check(g.name, agreesOnMaster())
		if err != nil {
			return err
		}
		master := g.at(view.Master)
		if master == nil {
			return fmt.Errorf("%s is no member", view.Master)
		}
		errs := []error{master.IsMaster()}
		for _, s := range g.except(master) {
			if i := slices.IndexFunc(view.Instances, func(i api.Instance) bool { return i.Addr == s.Addr && i.Quarantined }); i >= 0 {
				r.quarantined = append(r.quarantined, view.Instances[i])
			} else {
				errs = append(errs, s.Follows(master.Addr))
			}
		}
		if r.starved = g.minAcks > 0 && len(r.quarantined) == len(g.servers)-1; !r.starved {
			errs = append(errs, g.served(master, began))
		}
		if err := errors.Join(errs...); err != nil {
			return fmt.Errorf("%w\n%s", err, lab.Describe(view))
		}
		r.master = master
		return nil
	})
	switch {
	case err != nil:
		return r, fmt.Errorf("group %s did not come to rest within %s: %w", g.name, limit.Round(time.Second), err)
	case r.starved && !g.hadSecondFault() && w.gateways == nil:
		return r, fmt.Errorf("group %s needs an operator though min-acks had its proof: every replica of %s is quarantined", g.name, r.master.Addr)
	}
	return r, nil
}

// served fails unless the group has taken writes since that time, from those who should find its master.
func (g *group) served(master *server, since time.Time) error {
	if g.clients != nil {
		return g.clientsServed(since)
	}
	return g.writers[0].served(master, since)
}

// agreesOnMaster is a check that each node names the master that the first did, with no change under way.
func agreesOnMaster() func(api.Group) error {
	var first string
	return func(view api.Group) error {
		if first = cmp.Or(first, view.Master); view.Master != first || view.Failover != nil {
			return errors.New("the master is changing")
		}
		return nil
	}
}

// checkHealed fails unless, within the limit, every node calls the group healthy, the servers themselves
// agree and hold the master's data and no other, and a client that looks the master up has a write taken.
func (w *world) checkHealed(g *group, limit time.Duration) (master *server, err error) {
	began := time.Now()
	err = lab.Poll(limit, func() error {
		view, err := w.cluster.Check(g.name, lab.IsHealthy(len(g.servers)-1))
		if err != nil {
			return err
		}
		if master = g.at(view.Master); master == nil {
			return fmt.Errorf("%s is no member", view.Master)
		}
		errs := []error{master.IsMaster(), g.served(master, began)}
		for _, s := range g.except(master) {
			errs = append(errs, s.Follows(master.Addr))
		}
		if err := errors.Join(errs...); err != nil {
			return err
		}
		return g.checkCopies(master, min(limit, time.Second))
	})
	if err != nil {
		return nil, fmt.Errorf("group %s did not heal within %s: %w", g.name, limit.Round(time.Second), err)
	}
	return master, nil
}

// checkCopies fails unless every replica comes to hold what the master holds now, and nothing that it lacks.
func (g *group) checkCopies(master *server, limit time.Duration) error {
	g.refresh(master)
	want := g.holdings(master.holder)
	return lab.Poll(limit, func() error {
		var errs []error
		for _, s := range g.except(master) {
			g.refresh(s)
			got := g.holdings(s.holder)
			g.refresh(master)
			if lacks, extra := want.minus(got), got.minus(g.holdings(master.holder)); lacks != nil || extra != nil {
				errs = append(errs, fmt.Errorf("%s lacks %d of the master's writes, and has %d others", s.Addr, len(lacks), len(extra)))
			}
		}
		return errors.Join(errs...)
	})
}

//go:build chaos && linux

package chaos

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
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

// checkHealed fails unless, within the limit, every node calls the group healthy, the servers themselves
// agree, and a client that looks the master up has a new write confirmed.
func (w *world) checkHealed(g *group, limit time.Duration) (master *server, err error) {
	office := g.writers[0]
	before := len(office.Acks())
	err = lab.Poll(limit, func() error {
		view, err := w.cluster.Check(g.name, lab.IsHealthy(len(g.servers)-1))
		if err != nil {
			return err
		}
		if master = g.at(view.Master); master == nil {
			return fmt.Errorf("%s is no member", view.Master)
		}
		errs := []error{master.IsMaster()}
		for _, s := range g.except(master) {
			errs = append(errs, s.Follows(master.Addr))
		}
		if acks := office.Acks(); len(acks) == before || acks[len(acks)-1].Addr != master.Addr {
			errs = append(errs, errors.New("the writer that looks the master up has had no write confirmed by it"))
		}
		return errors.Join(errs...)
	})
	if err != nil {
		return nil, fmt.Errorf("group %s did not heal within %s: %w", g.name, limit, err)
	}
	return master, nil
}

// checkWrites fails if a server lacks a write that WAIT confirmed.
func (g *group) checkWrites(s *server) error {
	var errs []error
	for _, writer := range g.writers {
		if lost := writer.Missing(s.Redis); len(lost) > 0 {
			errs = append(errs, fmt.Errorf("%s lacks %d confirmed writes of %s, from %s to %s", s.Addr, len(lost), writer.Key, lost[0], lost[len(lost)-1]))
		}
	}
	return errors.Join(errs...)
}

// TestChecksCanFail gives each check something to find. Without min-acks, Regent promotes the only
// replica that it can reach, and the writes that the other one confirmed are lost.
func TestChecksCanFail(t *testing.T) {
	w := newWorld(t, 0, 3)
	g := w.groups[0]
	master, holder, behind := g.servers[0], g.servers[1], g.servers[2]
	g.writers[0].Progress(10)
	if err := errors.Join(w.checkEpochs(), g.checkWrites(master)); err != nil {
		t.Fatalf("before any fault: %v", err)
	}

	w.net.cut(between([]*host{master.host}, []*host{behind.host}))
	g.writers[0].Progress(10)
	holder.Kill()
	master.Kill()
	w.cluster.NewMaster(g.name, master.Addr)
	if err := g.checkWrites(behind); err == nil {
		t.Error("the lost writes were not found")
	}
	if _, err := w.checkHealed(g, 200*time.Millisecond); err == nil {
		t.Error("a group with two dead servers passed as healed")
	}

	lab.Eventually(t, "the new epoch to be heard of", func() error {
		if w.master(g) != behind {
			return errors.New("the observer has the old one")
		}
		return nil
	})
	named, err := w.cluster.Client().Master(t.Context(), g.name, api.MasterQuery{Stale: true})
	if err != nil {
		t.Fatal(err)
	}
	named.Addr = master.Addr
	w.heard("a forger", named)
	if w.checkEpochs() == nil {
		t.Error("a second master in one epoch was not found")
	}
}

//go:build chaos && linux

package chaos

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// This file keeps the schedule within what Regent promises. No coordinator could keep a write whose every
// copy is destroyed, or stop replicas from copying an emptied master that it cannot reach in time.

// copyReplaced reports whether another server of the group may be killed. WAIT 1 makes two copies, so
// the last victim must first be half of a linked pair with the master again. Regent must also have seen
// that: it does not count on a restarted server before.
func (s *schedule) copyReplaced(g *group) bool {
	if g.victim == nil {
		return true
	}
	master := s.master(g)
	if !g.victim.Awake() || !master.Awake() || master.IsMaster() != nil {
		return false
	}
	partners := []*server{g.victim}
	if g.victim == master {
		partners = g.except(master)
	}
	view, ok := s.leaderView(g)
	if !ok || view.Master != master.Addr || view.Failover != nil {
		return false
	}
	if !slices.ContainsFunc(partners, func(p *server) bool { return p.pairedWith(master, view) }) {
		return false
	}
	g.victim = nil
	return true
}

func (s *server) pairedWith(master *server, view api.Group) bool {
	if !s.Awake() {
		return false
	}
	theirs, err := master.TryInfo()
	ours, ourErr := s.TryInfo()
	if err != nil || ourErr != nil || ours["master_link_status"] != "up" || ours["master_replid"] != theirs["master_replid"] {
		return false
	}
	seen := func(info lab.Info) bool {
		return slices.ContainsFunc(view.Instances, func(i api.Instance) bool { return i.RunID == info["run_id"] && i.Proven })
	}
	return seen(ours) && seen(theirs)
}

// leaderView is the group as the leader has it, if there is one and it has a quorum.
func (s *schedule) leaderView(g *group) (api.Group, bool) {
	for _, n := range s.nodes {
		if n.Name != s.lastLeader() || s.downed[n] {
			continue
		}
		ctx, cancel := context.WithTimeout(s.t.Context(), 100*time.Millisecond)
		defer cancel()
		_, unsure := n.Client.Master(ctx, g.name, api.MasterQuery{Consistent: true})
		view, err := n.Client.Group(ctx, g.name)
		return view, unsure == nil && err == nil
	}
	return api.Group{}, false
}

// canAct reports whether a leader and a majority are up, and reach each other and every running server of
// the group.
func (s *schedule) canAct(g *group) bool {
	hosts := g.hosts()
	for _, n := range s.nodes {
		if !s.downed[n] {
			hosts = append(hosts, n.host)
		}
	}
	frozen := slices.ContainsFunc(g.servers, func(m *server) bool { return m.Running() && !m.Awake() })
	if len(s.downed) > 1 || frozen || !s.net.clear(hosts) {
		return false
	}
	_, ok := s.leaderView(g)
	return ok
}

// restartRacing starts a master that has lost data while replicas still follow it. Regent gets the 5 s by
// which Redis delays a full sync by default, and no new fault falls until it has won or lost that race.
func (s *schedule) restartRacing(g *group, victim *server) {
	s.note("%s restarts as a master with less data while replicas follow it", victim.host.name)
	s.races++
	victim.Start("--repl-diskless-sync-delay", "5")
	_ = lab.Poll(6*time.Second, func() error {
		if victim.Has("role", "slave") == nil || g.noneFollows(victim) {
			return nil
		}
		return errors.New("the race is on")
	})
	_ = victim.Client.ConfigSet(s.t.Context(), "repl-diskless-sync-delay", "0").Err()
}

// noneFollows reports whether every other server is known to follow someone other than s.
func (g *group) noneFollows(s *server) bool {
	return !slices.ContainsFunc(g.except(s), func(other *server) bool {
		if !other.Awake() {
			return true
		}
		info, err := other.TryInfo()
		return err != nil || info.Upstream() == s.Addr
	})
}

func (s *server) bootsAsMaster() bool {
	config, _ := os.ReadFile(s.ConfigFile)
	return !strings.Contains(string(config), "\nreplicaof ")
}

// logsEverything reports whether a kill would cost the server nothing. After a full sync, an append-only
// file is out of date until it has been rewritten.
func (s *server) logsEverything() bool {
	info, err := s.TryInfo()
	return err == nil && info["role"] == "master" && info["aof_enabled"] == "1" &&
		info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0"
}

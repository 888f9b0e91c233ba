package failover

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// observer learns the roles that something other than Regent has set.
type observer struct{ *decision }

// root returns the address at the top of the chain that addr is in, which may not answer, or "".
func (d observer) root(addr string) string {
	for range d.g.Members {
		s := d.sample(addr)
		if s == nil || s.Master {
			return addr
		}
		up := d.followed(s)
		if up == nil {
			break
		}
		addr = up.Addr
	}
	return ""
}

// roles returns the members that serve as masters, and how many replicas lead to each root.
func (d observer) roles() (masters []string, followers map[string]int) {
	followers = map[string]int{}
	for _, m := range d.g.Members {
		switch s := d.sample(m.Addr); {
		case s == nil || !m.Proven && d.Owner(s.RunID) != "":
		case visit.Serving(s):
			masters = append(masters, m.Addr)
		case !s.Master && !visit.Parked(s):
			followers[d.root(m.Addr)]++
		}
	}
	delete(followers, "")
	return masters, followers
}

// learn finds the master of a new or restored group from the live roles, and changes nothing in Redis.
func (d observer) learn() {
	_, pending := d.fresh(d.g.Master, time.Time{})
	pending = d.anyPending(time.Time{}) || pending
	members := len(d.g.Members)
	if roster(d).discover() || pending || len(d.g.Members) != members {
		return
	}
	if addr, _ := d.evidentMaster(); addr != "" {
		d.settleOn(addr)
	}
}

// evidentMaster returns the master that the live roles agree on, or else what is wrong.
func (d observer) evidentMaster() (string, Diagnosis) {
	masters, followers := d.roles()
	allAnswer := !slices.ContainsFunc(d.g.Members, func(m Member) bool { return d.sample(m.Addr) == nil })
	switch {
	case len(followers) > 1 || len(masters) > 1 && (d.g.Restored || len(followers) == 0 && !slices.Contains(masters, d.g.Master)):
		return "", d.diagnosis(twoMasters, "", "the members disagree on the master (%s); name the right one with: regent failover %s --force --to HOST:PORT",
			strings.Join(masters, ", "), d.g.Name)
	case len(followers) == 1:
		for root := range followers {
			if slices.Contains(masters, root) && !d.emptied(root) || !d.g.Restored && d.gone(root) && d.orphanOf(root) != nil {
				return root, Diagnosis{}
			}
		}
	case len(masters) > 1:
		return d.g.Master, Diagnosis{}
	case len(masters) == 1 && (allAnswer || !d.g.Restored && masters[0] == d.g.Master):
		return masters[0], Diagnosis{}
	}
	why := "no member has been confirmed as the master yet"
	if o := d.w.of(d.g.Master); o.Status != Answered && o.Detail != "" {
		why += fmt.Sprintf("; %s: %s", d.g.Master, o.Detail)
	}
	if slices.ContainsFunc(d.g.Members, func(m Member) bool { return d.sample(m.Addr) != nil }) {
		command := "regent failover " + d.g.Name + " --force"
		if d.survivor() == "" {
			command += " --to HOST:PORT"
		}
		why += ". If the members that do not answer are lost, go on without them: " + command
	}
	return "", d.diagnosis(groupNotSeen, "", "%s", why)
}

// emptied reports whether the master of a restored group has no keys, while a replica that has yet to copy it has some.
func (d observer) emptied(master string) bool {
	return d.g.Restored && d.sample(master).Keys == 0 && slices.ContainsFunc(d.g.Members, func(m Member) bool {
		s := d.sample(m.Addr)
		return s != nil && s.Keys > 0 && !s.LinkUp
	})
}

// orphanOf returns the replica of a silent master that has the most of its data, or nil. While one has its
// link up, the master may be serving under a name that only its replicas can reach.
func (d observer) orphanOf(master string) *Sample {
	var best *Sample
	for _, m := range d.g.Members {
		s := d.sample(m.Addr)
		switch {
		case s == nil || !d.follows(s, master):
		case s.LinkUp:
			return nil
		case s.Keys > 0 && s.Offset > 0 && !s.Loading && (best == nil || s.Offset > best.Offset):
			best = s
		}
	}
	return best
}

// settleOn starts the group's history with addr as its master. If that is down, its replicas tell the
// history, so that a group which is added in mid-failure can still fail over.
func (d observer) settleOn(addr string) {
	if s := d.sample(addr); s != nil {
		d.install(addr, s, copies.Basis{})
		d.placeReplicas(false)
	} else {
		d.settleOnSilent(addr, d.orphanOf(addr))
	}
}

// settleOnSilent takes the history of the master at addr from the replica s.
func (d observer) settleOnSilent(addr string, s *Sample) {
	d.install(addr, s, copies.Basis{})
	m := d.g.member(addr)
	m.RunID, m.Proven, d.g.Mark = "", false, s.Offset
	d.placeReplicas(true)
}

// placeReplicas records how the replicas stand to the master that has just been settled on.
func (d observer) placeReplicas(silent bool) {
	addr := d.g.Master
	d.g.Restored, d.g.Prior = false, nil
	for _, m := range d.replicas() {
		if replica := d.sample(m.Addr); silent || replica == nil || replica.LinkUp {
			m.OutOfSync = ""
		} else {
			m.OutOfSync = outNew
		}
		if m.Upstream = ""; d.root(m.Addr) == addr && d.followed(d.sample(m.Addr)).Addr != addr {
			m.Upstream = d.followed(d.sample(m.Addr)).Addr
		}
	}
	d.emit("+group-seen", "", "%s is the master", addr)
}

// successor returns a member that has been made the master from outside, or "". A group that is not
// paused accepts that only from a master that has itself stepped down for one which lacks nothing.
func (d observer) successor() string {
	old := d.sample(d.g.Master)
	if !d.g.Paused && (old == nil || old.Master) {
		return ""
	}
	masters, followers := d.roles()
	var heirs []string
	for _, addr := range masters {
		s := d.sample(addr)
		steppedDown := old != nil && d.root(d.g.Master) == addr
		if !d.g.Paused {
			p := d.g.history().Position(s)
			if steppedDown && proven(d.g.member(addr), s) && d.g.member(d.g.Master).Proven &&
				p.Reaches(d.mark()) && p.CompareShared(d.g.history().Position(old)) >= 0 {
				return addr
			}
			continue
		}
		// A master that still has an id from the line is one that has been replaced, not a new one.
		newer := !d.g.history().OnLine(s.ReplID)
		named := d.memberAt(d.SentinelMaster) == d.g.member(addr)
		descends, tookAll := s.PrevID == d.g.Tip, followers[d.g.Master] == 0 && followers[addr] > 0
		switch {
		case addr == d.g.Master:
		case steppedDown, named && (newer || tookAll), newer && tookAll && (descends || d.masterLost()):
			return addr
		case newer && descends && d.masterLost() && d.promotedInOutage(addr, s):
			heirs = append(heirs, addr)
		}
	}
	if len(heirs) == 1 {
		return heirs[0]
	}
	return ""
}

// masterLost reports whether a quorum has lost the master, and no replica says that it still has it.
func (d observer) masterLost() bool {
	for _, m := range d.replicas() {
		if s := d.sample(m.Addr); s != nil && s.LinkUp && d.follows(s, d.g.Master) {
			return false
		}
	}
	down, refused := d.votes()
	return d.gone(d.g.Master) && max(down, refused) >= d.quorum()
}

// promotedInOutage tells a replica that was promoted to replace the master from one that merely booted as
// a master, or had been detached before.
func (d observer) promotedInOutage(addr string, s *Sample) bool {
	outage := d.w.log.Unanswered(d.w.of(d.g.Master).Server)
	interval, _ := d.w.log.Intervals()
	return proven(d.g.member(addr), s) && !d.w.of(addr).RoleSince.Before(outage.Add(-interval))
}

func (d observer) adoptOutsideChange(addr string) {
	s := d.sample(addr)
	f := d.survey(func(m *Member) *Sample { return d.sample(m.Addr) })
	basis := copies.Basis{From: d.g.Master}
	if e := f.at(addr); e != nil {
		ch := rules.Choice{Source: e.Member, Proof: rules.Proves(f.Situation, e.Member)}
		if e.Copy.Exact && (e.Proven && e.InSet || !e.Behind) {
			ch.Row = rules.LinkedReplica
		}
		basis = f.basis(ch)
	}
	c := d.begin(causeOutside, addr+" was made the master by something other than Regent", phaseRepoint)
	d.install(addr, s, basis)
	d.g.member(addr).Unsaved = !d.g.Paused
	c.To, c.Epoch = addr, d.g.Epoch
	d.step("announce", "%s is the master of epoch %d", addr, c.Epoch)
	if d.g.Paused {
		d.g.member(c.From).Demoted = false
		d.end(outcomeDone, "")
	}
}

// copiedMaster returns the sample of a paused group's restarted master once its replicas have copied
// it. Until then the record stays as it is, so that resuming the group can still save their data.
func (d observer) copiedMaster() *Sample {
	master := d.sample(d.g.Master)
	if master == nil || !visit.Serving(master) || d.g.member(d.g.Master).Quarantine != "" {
		return nil
	}
	copied := false
	for _, m := range d.replicas() {
		s := d.sample(m.Addr)
		if s != nil && s.ReplID != master.ReplID && m.Quarantine == "" {
			return nil
		}
		copied = copied || s != nil
	}
	if !copied {
		return nil
	}
	return master
}

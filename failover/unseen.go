package failover

import (
	"cmp"
	"fmt"
	"slices"

	"regent/failover/internal/copies"
	"regent/failover/internal/visit"
)

// This file lets an operator give a master to a new or restored group whose live roles name none.

// nameMaster settles the group on the member that the operator names, or on the only one in question. The others
// are not overwritten: any that has data of its own is quarantined.
func (d operator) nameMaster(r Request) (Record, error) {
	to := cmp.Or(r.To, observer(d).survivor())
	if to == "" || !r.Force {
		_, why := observer(d).evidentMaster()
		return Record{}, refuse(ErrUnsafe, "the master of %s is not known: %s", d.g.Name, cmp.Or(why.Message, "try again in a moment"))
	}
	s, root := d.sample(to), observer(d).root(to)
	switch {
	case s == nil || s.Loading:
		return Record{}, refuse(ErrNoCandidate, "%s does not answer, or is loading its data; name another", to)
	case s.LinkUp && (root == "" || d.sample(root) != nil):
		return Record{}, refuse(ErrNoCandidate, "%s follows %s, which is alive; name that, or first make this one a master with REPLICAOF NO ONE", to, s.Following)
	}
	var unread []*Member
	for i := range d.g.Members {
		if m := &d.g.Members[i]; d.sample(m.Addr) == nil {
			// If it returns, neither its role nor its upstream is news.
			m.Unverified, unread = false, append(unread, m)
		}
	}
	known := d.seedHistory(s)
	if !s.Master {
		// Its master is lost. Put on record as the master that is down, that is replaced like any other.
		observer(d).settleOnSilent(cmp.Or(root, d.otherThan(to)), s)
		return d.takeOver(Request{To: to, Force: true}, finding{reason: "the group's master was lost before it had been seen"})
	}
	c := d.begin(causeManual, "an operator named the master", phaseRepoint)
	observer(d).settleOn(to)
	if c.To, c.Epoch = to, d.g.Epoch; len(unread) > 0 && !known {
		c.Loss = fmt.Sprintf("all of the group's data except the %d keys on %s", s.Keys, to)
	} else if len(unread) > 0 {
		c.Loss = "any write that reached only " + addrsOf(unread)
	}
	d.step("announce", "%s is the master of epoch %d", to, c.Epoch)
	members := d.survey(func(m *Member) *Sample { return d.sample(m.Addr) })
	d.end(outcomeDone, d.starvation(members, members.master))
	d.g.Untidy = false
	return d.plan.Records[0], nil
}

// prior is a history that the live servers may have outdated.
type prior struct {
	History []Link `json:"history"`
	Tip     string `json:"tip"`
}

// seedHistory gives the group what is known of the past of the server s, so that members which return can be
// compared with it. It reports whether s may have the group's data.
func (d operator) seedHistory(s *Sample) bool {
	var h copies.History
	if p := d.g.Prior; p != nil {
		h = copies.History{Links: slices.Clone(p.History), Tip: p.Tip}
	}
	placed := h.Knows(s)
	if id := s.Stamp.ID; !placed && id != "" {
		// It has gone on since, and nothing says from where.
		h = copies.History{}
		if id != s.ReplID && id != s.PrevID {
			h = copies.History{Links: []Link{{ID: id, Rebased: true, Served: true}}, Tip: id}
		}
	}
	d.g.History, d.g.Tip = h.Links, h.Tip
	return placed || s.Keys > 0
}

// otherThan returns the master on record, unless that is addr and there is another member.
func (d operator) otherThan(addr string) string {
	if others := d.replicas(); addr == d.g.Master && len(others) > 0 {
		return others[0].Addr
	}
	return d.g.Master
}

// survivor returns the member to go on with if those that do not answer are lost, or "" if those that do leave
// a doubt. That is the master that all of them follow or, with no master, the replica that has all their data.
func (d observer) survivor() string {
	answering := slices.DeleteFunc(slices.Clone(d.g.Members), func(m Member) bool { return d.sample(m.Addr) == nil })
	for _, m := range answering {
		s := d.sample(m.Addr)
		outdoes := func(o Member) bool {
			other := d.sample(o.Addr)
			switch {
			case other.Keys == 0 && s.Keys > 0:
				return true
			case s.Master:
				return d.root(o.Addr) == m.Addr && (s.Keys > 0 || other.Keys == 0)
			case other.Stamp.ID != "" && other.Stamp.ID == s.Stamp.ID && other.ReplID != other.Stamp.ID && !other.WasLinked:
				return !other.Master && other.Stamp.Offset <= s.Stamp.Offset
			}
			within := other.ReplID == s.ReplID && other.Offset <= s.Offset || other.ReplID == s.PrevID && other.Offset <= s.PrevEnd
			return !other.Master && !s.Flushed && within || other.Keys == 0 && s.Keys == 0 && !other.Master
		}
		if (visit.Serving(s) || !s.Loading && !s.LinkUp) && !slices.ContainsFunc(answering, func(o Member) bool { return o.Addr != m.Addr && !outdoes(o) }) {
			return m.Addr
		}
	}
	return ""
}

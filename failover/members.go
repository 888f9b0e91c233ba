package failover

import (
	"net"
	"net/netip"
	"time"
)

const (
	// maxMembers bounds what a server's list of replicas can put on record.
	maxMembers = 128
	// expiry is how long a replica may be down before it is struck from a group without min-acks.
	expiry = 24 * time.Hour
)

// identify checks that each address still holds the process on record, and that it is the group's own.
func (d *decision) identify() {
	for i := range d.g.Members {
		m := &d.g.Members[i]
		s := d.sample(m.Addr)
		if s == nil || s.Loading && m.Quarantine != "" {
			continue
		}
		// While another group has the address, whatever starts there is that group's.
		ours := d.Owner(m.Addr) == ""
		if s.RunID != m.RunID {
			if m.RunID != "" {
				d.emit("+reboot", m.Addr, "%s has restarted", m.Addr)
			}
			m.RunID, m.Proven, m.Linked, m.Cannot = s.RunID, false, 0, nil
			// An append-only file brings back the data that was quarantined, without the id that told why.
			if ours && d.g.related(s) {
				m.Quarantine = ""
			}
		}
		d.noteRefusals(m)
		if m.Quarantine != "" && (s.LinkUp && s.ReplID == d.g.Tip || ours && d.g.contains(s) && d.stranger(m, s) == "") {
			m.Quarantine = ""
			d.emit("-quarantine", m.Addr, "%s no longer holds data of its own", m.Addr)
		}
		if why := d.stranger(m, s); why != "" {
			d.quarantine(m, why)
		}
	}
}

func (d *decision) quarantine(m *Member, why string) {
	if m.Quarantine == "" {
		m.Quarantine, m.Proven, m.Adopted = why, false, ""
		d.emit("+quarantine", m.Addr, "%s is left alone: %s", m.Addr, why)
	}
}

// stranger returns why the server at m's address must not be overwritten, or "".
func (d *decision) stranger(m *Member, s *Sample) string {
	if m.Adopted == s.RunID || s.LinkUp && s.ReplID == d.g.Tip {
		return ""
	}
	elsewhere := !s.Master && !s.parked() && !m.Proven && d.followed(s) == nil && s.Following != m.Alias
	if owner := d.Owner(s.RunID); owner != "" && !m.Proven {
		return "it belongs to the group " + owner
	}
	if owner := d.Owner(s.Following); owner != "" && elsewhere {
		return "it follows a member of the group " + owner
	}
	chosen := d.g.Change != nil && (s.RunID == d.g.Change.ToRun || s.RunID == d.g.Change.DonorRun)
	switch {
	case chosen || s.Keys == 0 || s.Loading:
		return ""
	case s.Master && !m.Proven && d.w.of(m.Addr).usurper && !d.g.related(s):
		return "it has data, none of this group's history, and was already running when another server had its address"
	case m.Addr == d.g.Master:
		return ""
	case d.g.holdsLost(s):
		return "it holds writes that the master lost in a restart"
	case s.Master && m.Unverified:
		return "it is a master with data, and has not been seen as this group's replica"
	case d.g.related(s):
		return ""
	case s.Master && !m.BootsAsMaster:
		return "it is a master with data and none of this group's history"
	case elsewhere:
		return "it has data, none of this group's history, and follows " + s.Following
	}
	return ""
}

// discover puts on record the replicas that members list, merges aliases and strikes the long dead.
// While Regent is not in charge of the roles it also looks at whatever the members follow.
func (d *decision) discover() (pending bool) {
	type lead struct{ addr, upstream string }
	var leads []lead
	observing := d.g.Paused || d.g.Tip == ""
	for _, m := range d.g.Members {
		s := d.sample(m.Addr)
		if s == nil || m.Quarantine != "" {
			continue
		}
		if d.g.Tip == "" || s.ReplID == d.g.Tip || m.Addr == d.g.Master {
			for _, f := range s.Replicas {
				leads = append(leads, lead{f.Addr, m.Addr})
			}
		}
		if observing && !s.Master && !s.parked() && d.followed(s) == nil {
			leads = append(leads, lead{s.Following, d.g.Master})
		}
	}
	for _, l := range leads {
		pending = d.meet(l.addr, l.upstream) || pending
	}
	d.mergeAliases()
	for _, m := range d.g.Clone().Members {
		since := d.w.of(m.Addr).silentSince
		dead := !since.IsZero() && d.now.Sub(since) > expiry && m.Addr != d.g.Master && !d.attached(d.g.member(m.Addr))
		if dead && !observing && d.g.Settings.MinAcks == 0 && !m.BootsAsMaster {
			d.forget(m.Addr, "it has been down for a day")
		}
	}
	return pending
}

// meet enrols the server at addr unless it is a member under another name. One that cannot be reached
// is enrolled too, since it can still confirm writes.
func (d *decision) meet(addr, upstream string) (pending bool) {
	if m := d.memberAt(addr); m != nil {
		if m.Addr != addr && d.gone(m.Addr) {
			d.poll(addr, d.now.Add(-time.Second))
		}
		d.prospects[addr] = d.w.seen[addr] != nil
		return false
	}
	if len(d.g.Members) >= maxMembers {
		return false
	}
	d.prospects[addr] = true
	o := d.w.of(addr)
	if o.status != Answered && !d.gone(addr) {
		d.poll(addr, d.now.Add(-time.Second))
		return true
	}
	if o.status == Answered && d.Owner(o.sample.RunID) != "" && !o.sample.LinkUp {
		return false
	}
	m := d.g.enrol(addr)
	m.Unverified = true
	if upstream != d.g.Master {
		m.Upstream = upstream
	}
	d.emit("+slave", addr, "found %s", addr)
	return false
}

// mergeAliases strikes all but one address of each process, keeping the master's or else a host name.
func (d *decision) mergeAliases() {
	kept := map[string]string{}
	for _, m := range d.g.Clone().Members {
		s := d.sample(m.Addr)
		if s == nil {
			continue
		}
		keep, drop := kept[s.RunID], m.Addr
		if keep == "" {
			kept[s.RunID] = m.Addr
			continue
		}
		if drop == d.g.Master || keep != d.g.Master && isIP(keep) && !isIP(drop) {
			keep, drop = drop, keep
		}
		kept[s.RunID] = keep
		if d.g.member(drop).Drained && keep != d.g.Master {
			d.g.member(keep).Drained = true
		}
		d.forget(drop, "it is the same server as "+keep)
	}
}

func isIP(addr string) bool {
	host, _, _ := net.SplitHostPort(addr)
	_, err := netip.ParseAddr(host)
	return err == nil
}

func (d *decision) forget(addr, why string) {
	d.g.strike(addr)
	d.emit("-instance", addr, "%s is forgotten: %s", addr, why)
}

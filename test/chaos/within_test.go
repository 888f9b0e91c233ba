//go:build chaos && linux

package chaos

import (
	"errors"
	"slices"
	"time"

	"regent/test/lab"
)

// This file keeps a run with gateways within the conditions of guarantee 4, so that its checks need no excuses.
// Only the ends and restarts of servers are held back. Like the ledger, it takes nothing from Regent but who is
// master and who leads.

// forgets reports whether the server may come back with less than it had.
func (c crash) forgets() bool { return c.wipe || c.unflushed || c.keeps.name != keepsAOF.name }

// admit returns those of the crashes that the conditions allow. Servers end together only if they keep all they have.
func (w *world) admit(crashes []crash) (allowed []crash) {
	if w.gateways == nil {
		return crashes
	}
	for _, c := range crashes {
		if len(crashes) > 1 {
			c.wipe, c.unflushed = false, false
			// A full sync leaves a server without a current file for a moment.
			if slices.ContainsFunc(c.g.servers, func(s *server) bool { return s.keeps.name != keepsAOF.name }) || !c.g.steadilyLinked(w.master(c.g).holder) {
				continue
			}
		}
		if withinConditions(c) {
			allowed = append(allowed, c)
		}
	}
	if len(allowed) < min(2, len(crashes)) {
		return nil
	}
	return allowed
}

// withinConditions allows no second fault: every server of the group has recovered from its last end. Nor does
// a replica end that may have attached without a leader seeing it.
func withinConditions(c crash) bool {
	steady := c.g.steadilyLinked(c.holder)
	return c.g.everyLife(func(p *life) bool { return p.recovered && (steady || p.holder != c.holder || p.upstream == "") })
}

func (l *ledger) everyLife(is func(*life) bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !slices.ContainsFunc(l.holders, func(h *holder) bool { return !is(h.life()) })
}

func (l *ledger) steadilyLinked(h *holder) bool {
	now := time.Now()
	return l.everyLife(func(p *life) bool {
		return p.holder != h || lasted(p.linkedSince, now) && lasted(p.reachedSince, now)
	})
}

// guard keeps a replica from copying a master that has forgotten writes, before a leader can see either. The
// server stays down while another follows it, unless a leader has them all in reach. No fault then begins until
// the leader has had time to act.
func (w *world) guard(c crash, restart *ending) {
	unfollowed := func() bool {
		return c.g.everyLife(func(p *life) bool { return p.upstream != c.Addr })
	}
	restart.ready = func() bool {
		leader, now := w.ableLeader(), time.Now()
		return unfollowed() || leader != nil && w.net.clear(leader.host, c.host) && c.g.everyLife(func(p *life) bool {
			return p.holder == c.holder || lasted(p.reachedSince, now) && w.net.clear(leader.host, c.g.at(p.addr).host)
		})
	}
	start := restart.do
	restart.do = func() {
		start()
		_ = lab.Poll(noticeTime, func() error {
			if !unfollowed() {
				return errors.New("a server follows it")
			}
			return nil
		})
	}
}

//go:build chaos && linux

package chaos

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"regent/test/lab"
)

// A manner is how a server ends.
type manner struct {
	verb string
	// orderly is SIGTERM. With silent its host is reset, and with unflushed its append-only file loses its end.
	orderly, silent, unflushed bool
}

var (
	killed   = manner{verb: "kill"}
	stopped  = manner{verb: "stop", orderly: true}
	powerCut = manner{verb: "cut the power of", unflushed: true}
	wasReset = manner{verb: "reset the host of", silent: true, unflushed: true}
	manners  = []manner{killed, stopped, powerCut, wasReset}
)

// A crash is the plan for one server's end.
type crash struct {
	*server
	g *group
	manner
	wipe bool
	// tail is how much of its append-only file it loses, and torn how many bytes of that stay.
	tail time.Duration
	torn int
	down time.Duration
}

func (d draw) killServer() *fault { return d.end(d.plan(d.g, d.server(), killed)) }
func (d draw) stopServer() *fault { return d.end(d.plan(d.g, d.server(), stopped)) }
func (d draw) resetHost() *fault  { return d.end(d.plan(d.g, d.server(), wasReset)) }

// cutPower needs a server with a file to truncate.
func (d draw) cutPower() *fault {
	s := d.server()
	if s.keeps.name != keepsAOF.name {
		return nil
	}
	return d.end(d.plan(d.g, s, powerCut))
}

func (d draw) bounceMaster() *fault {
	c := d.plan(d.g, d.master(d.g), pick(d, manners))
	c.down = 0
	return d.end(c)
}

func (d draw) restartServers() *fault {
	return d.end(d.planAll(d.g, several(d, d.g.servers), pick(d, manners))...)
}

func (d draw) restartNodes() *fault { return d.killNodes(several(d, d.nodes)) }

// blackout ends several nodes and several servers of a group, or one time in four every process that there is.
func (d draw) blackout() *fault {
	how := pick(d, manners)
	if d.IntN(4) > 0 {
		return d.endWithNodes(several(d, d.nodes), d.planAll(d.g, several(d, d.g.servers), how))
	}
	var crashes []crash
	for _, g := range d.groups {
		crashes = append(crashes, d.planAll(g, g.servers, how)...)
	}
	return d.endWithNodes(d.nodes, crashes)
}

func (d draw) endWithNodes(nodes []*node, crashes []crash) *fault {
	if d.admit(crashes) == nil {
		return nil
	}
	return together(d.killNodes(nodes), d.end(crashes...))
}

// several is two or more, in any order.
func several[T any](d draw, from []T) []T {
	from = slices.Clone(from)
	d.Shuffle(len(from), func(i, j int) { from[i], from[j] = from[j], from[i] })
	return from[:2+d.IntN(len(from)-1)]
}

func (d draw) killNodes(nodes []*node) *fault {
	var faults []*fault
	for _, n := range nodes {
		faults = append(faults, d.downNode("kill ", n, (*node).Kill, (*node).Start))
	}
	return together(faults...)
}

func (d draw) plan(g *group, s *server, how manner) crash {
	c := crash{server: s, g: g, manner: how, wipe: d.IntN(8) == 0, down: d.duration()}
	if s.keeps.name == keepsNothing.name {
		c.wipe = d.IntN(2) == 0
	}
	if how.unflushed {
		c.tail, c.torn = time.Duration(d.Int64N(int64(time.Second))), pick(d, []int{0, d.IntN(30)})
	}
	return c
}

func (d draw) planAll(g *group, servers []*server, how manner) (crashes []crash) {
	for _, s := range servers {
		crashes = append(crashes, d.plan(g, s, how))
	}
	return crashes
}

// end ends the servers at once, frozen or not, and enters what that destroyed into the ledger.
func (w *world) end(crashes ...crash) *fault {
	crashes = slices.DeleteFunc(w.admit(crashes), func(c crash) bool { return !c.Running() })
	var silent []*host
	for _, c := range crashes {
		c.steady.Lock()
		defer c.steady.Unlock()
		c.g.read(c.server)
		if c.silent {
			silent = append(silent, c.host)
		}
	}
	var at time.Time
	boots := w.net.reset(silent, func() {
		signal(crashes)
		at = time.Now()
	})
	var faults []*fault
	for _, c := range crashes {
		f := lasting(fmt.Sprintf("%s %s at %s, leaving %s", c.verb, c.host.name, clock(at), w.damage(c, at)), c.down, func() { c.g.start(c.server) })
		if w.gateways != nil && c.forgets() {
			w.guard(c, &f.endings[0])
		}
		if boot := boots[c.host]; boot != nil {
			f.endings = slices.Insert(f.endings, 0, ending{what: "the silence of " + c.host.name, after: c.down, do: boot})
		}
		faults = append(faults, f)
	}
	return together(faults...)
}

// damage does to the files of a server that has ended what its crash calls for, and says what is left.
func (w *world) damage(c crash, at time.Time) string {
	if c.wipe {
		c.Wipe()
	} else if c.unflushed {
		w.truncate(c, at)
	}
	disk, kept := w.examine(c.server)
	lacks := c.g.ended(c.holder, disk, kept, at)
	switch {
	case w.gateways == nil:
		return fmt.Sprintf("%s that lacks %d of its writes", disk, lacks)
	case disk == fromLog && c.unflushed:
		return fmt.Sprintf("%s that lacks its end", disk)
	}
	return string(disk)
}

// signal returns when the servers have ended. One that cannot save refuses SIGTERM, and is killed.
func signal(crashes []crash) {
	for _, c := range crashes {
		if c.orderly && c.Awake() {
			c.Signal(syscall.SIGTERM)
		} else {
			c.Signal(syscall.SIGKILL)
		}
	}
	_ = lab.Poll(time.Second, func() error {
		if slices.ContainsFunc(crashes, func(c crash) bool { return c.Running() }) {
			return errors.New("a server is still running")
		}
		return nil
	})
	for _, c := range crashes {
		c.Kill()
	}
}

func (g *group) start(s *server) {
	s.steady.Lock()
	defer s.steady.Unlock()
	g.started(s.holder, s.bootUpstream(), time.Now())
	s.Start()
}

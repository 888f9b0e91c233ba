//go:build chaos && linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"regent/test/lab"
)

// A gateway offers every group, from a host of its own.
type gateway struct {
	*lab.Gateway
	host *host
}

// gatewayFlags make the first gateway give up before its clients do. The second has the defaults, so its
// clients leave with commands still waiting.
var gatewayFlags = [][]string{{"--doubt-after", "700ms", "--max-wait", "1500ms"}, nil}

// newGatewayWorld starts healthy groups and two gateways with these flags. The clients do not run yet.
func newGatewayWorld(t *testing.T, flags []string, groups ...[]persistence) *world {
	w := newIdleWorld(t, defaultTerms(1), groups...)
	// The servers have no password, and the network has no route out.
	flags = append(flags, "--allow-unprotected")
	for i, own := range gatewayFlags {
		h := w.net.addHost(fmt.Sprint("g", i+1))
		gw := &gateway{w.cluster.NewGateway(w.groups[0].name, h.Host, slices.Concat(flags, own)...), h}
		gw.Name = h.name
		for _, g := range w.groups {
			addr := gw.Addr
			if g != w.groups[0] {
				addr = net.JoinHostPort(h.IP, fmt.Sprint(lab.Port(t)))
				gw.Flags = append(gw.Flags, "--listen", g.name+"="+addr)
			}
			g.clients = append(g.clients,
				&client{name: "the writer on " + h.name, addr: addr, g: g, from: h},
				&client{name: "the reader on " + h.name, addr: addr, g: g, from: h, onlyReads: true},
				&client{name: "the office through " + h.name, addr: addr, g: g, from: w.office})
		}
		gw.Start()
		w.gateways = append(w.gateways, gw)
	}
	return w
}

// startClients runs every client until stop, which waits for the last replies.
func (w *world) startClients() (stop func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	w.t.Cleanup(running.Wait)
	for _, g := range w.groups {
		for _, c := range g.clients {
			running.Go(func() { c.run(ctx) })
		}
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// rush has the group's clients leave out their pauses for a moment, so that the next fault finds commands in flight.
func (g *group) rush() {
	g.rushUntil.Store(time.Now().Add(2 * longestPause).UnixNano())
	time.Sleep(longestPause)
}

// clientsServed fails unless each client that writes has had a write acknowledged which it sent since that time.
func (g *group) clientsServed(since time.Time) error {
	var errs []error
	for _, c := range g.clients {
		if at := c.wrote.Load(); !c.onlyReads && (at == nil || at.Before(since)) {
			errs = append(errs, fmt.Errorf("%s has had no write acknowledged", c.name))
		}
	}
	return errors.Join(errs...)
}

// checkClients ends a round of a healthy group whose clients have stopped. It reads each key of the round once more
// through the gateways, and gives the results of the two checks. A history that is not linearizable is drawn in dir.
func (w *world) checkClients(g *group, dir string) (writes, order error) {
	keys := g.history.closeRound()
	for i, k := range keys {
		c := g.clients[i%len(g.clients)]
		lab.Eventually(w.t, "a last read by "+c.name, func() error {
			if err := c.connect(); err != nil {
				return err
			}
			o := k.read(c)
			if c.send(plain, o); o.outcome != answered {
				return errors.New(o.String())
			}
			return nil
		})
		order = errors.Join(order, checkLinearizable(g.name, k, lab.Patience, dir))
	}
	var held map[*key]string
	lab.Eventually(w.t, "the data of group "+g.name, func() (err error) {
		held, err = w.readLogs(g)
		return err
	})
	return checkLogs(g.name, held), order
}

// readLogs reads the logs of all rounds straight from the master.
func (w *world) readLogs(g *group) (map[*key]string, error) {
	master, held := w.master(g), map[*key]string{}
	logs := slices.DeleteFunc(slices.Clone(g.history.keys), func(k *key) bool { return !k.log })
	for batch := range slices.Chunk(logs, 100) {
		var names []string
		for _, k := range batch {
			names = append(names, k.name)
		}
		values, err := master.Client.MGet(w.t.Context(), names...).Result()
		if err != nil {
			return nil, err
		}
		for i, k := range batch {
			held[k], _ = values[i].(string)
		}
	}
	return held, master.IsMaster()
}

// outcomes counts the reads and the writes of all groups by what became of them.
func (w *world) outcomes() (reads, writes map[outcome]int) {
	reads, writes = map[outcome]int{}, map[outcome]int{}
	for _, g := range w.groups {
		for _, k := range g.history.keys {
			for _, o := range k.ops {
				if o.verb == get {
					reads[o.outcome]++
				} else {
					writes[o.outcome]++
				}
			}
		}
	}
	return reads, writes
}

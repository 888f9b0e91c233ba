//go:build chaos && linux

package chaos

import (
	"errors"
	"testing"

	"regent/test/lab"
)

// TestSplitBrainFailsBothChecksUnlessDurable cuts the master off with one gateway, and writes on each side.
func TestSplitBrainFailsBothChecksUnlessDurable(t *testing.T) {
	w := newGatewayWorld(t, nil, []persistence{keepsAOF, keepsAOF, keepsAOF})
	g := w.groups[0]
	splitBrain := func() (writes, order error) {
		k, old := g.history.newKey(true), w.master(g)
		stranded, other := g.clients[0], g.clients[len(g.clients)-1]
		write := func(c *client) error {
			if err := c.connect(); err != nil {
				return err
			}
			o := g.history.write(c, k)
			if c.send(plain, o); o.outcome != answered {
				return errors.New(o.String())
			}
			return nil
		}
		lab.Eventually(t, "a write before the split", func() error { return write(stranded) })
		heal := w.net.cut(w.net.around(old.host, stranded.from))
		t.Log("the write to the master that is cut off gave the error", write(stranded))
		w.cluster.NewMaster(g.name, old.Addr)
		lab.Eventually(t, "a write to the new master", func() error { return write(other) })
		heal()
		w.cluster.Healthy(g.name, 2)
		writes, order = w.checkClients(g, t.TempDir())
		// The next check is not to find this loss again.
		k.log = false
		return writes, order
	}

	writes, order := splitBrain()
	wantError(t, writes, "1 writes of group a were acknowledged and missing")
	wantError(t, order, "not linearizable")

	for _, c := range g.clients {
		c.hangUp()
	}
	for _, gw := range w.gateways {
		gw.Kill()
		gw.Flags = append(gw.Flags, "--durable")
		gw.Start()
	}
	if err := errors.Join(splitBrain()); err != nil {
		t.Errorf("with --durable: %v", err)
	}
}

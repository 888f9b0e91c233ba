package sentinel

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/view"
)

// listHoldLimit is how long a list of all masters goes on waiting for one group after another.
const listHoldLimit = time.Second

// released is vouched for a look-up of the master, which waits out a hold.
func (c *conn) released(name []byte) (g *view.Entry, ok bool) {
	for g, ok = c.vouched(name); ok && g.Held(); g, ok = c.vouched(name) {
		if c.hold(g.Name); c.closing {
			return nil, false
		}
	}
	return g, ok
}

// releasedGroups is vouchedGroups once none of them is held.
func (c *conn) releasedGroups() []*view.Entry {
	for began := time.Now(); ; {
		groups := c.vouchedGroups()
		i := slices.IndexFunc(groups, (*view.Entry).Held)
		if i < 0 || c.closing || time.Since(began) > listHoldLimit {
			return groups
		}
		c.hold(groups[i].Name)
	}
}

// hold sends the replies so far, and waits for the group's release. Meanwhile it reads from the client,
// so that one which gives up does not keep its place in the port.
func (c *conn) hold(name string) {
	c.releaseOutput()
	c.client.Hold(admission.Output, stalledWriter)
	defer c.client.Hold(admission.Output, 0)
	ctx, gone := context.WithCancel(c.ctx)
	defer gone()
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		var next [1]byte
		n, err := c.socket.Read(next[:])
		c.early = append(c.early, next[:n]...)
		if n == 0 && !errors.Is(err, os.ErrDeadlineExceeded) {
			gone()
		}
	}()
	if c.View.AwaitRelease(ctx, name) != nil {
		c.refuseAndClose()
	}
	_ = c.socket.SetReadDeadline(time.Now())
	<-stopped
	_ = c.socket.SetReadDeadline(time.Time{})
}

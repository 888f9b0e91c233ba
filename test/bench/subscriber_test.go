//go:build bench

package bench

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"regent/test/lab"
)

// writers is how many look-ups and writes a switchClient has under way.
const writers = 16

// A switchClient does the same work for each group, however many there are and however long they take. It
// subscribes to +switch-master on one node, and for each message looks the group up there and writes once.
type switchClient struct {
	subscription *lab.Conn
	lookups      chan *lab.Conn
}

func newSwitchClient(t *testing.T, addr string) *switchClient {
	c := &switchClient{dial(t, addr), make(chan *lab.Conn, writers)}
	c.subscription.Timeout = giveUp
	if _, err := c.subscription.Do("SUBSCRIBE", "+switch-master"); err != nil {
		t.Fatalf("SUBSCRIBE: %v", err)
	}
	for range writers {
		conn := dial(t, addr)
		// A node closes a connection that never says anything.
		if _, err := conn.Do("PING"); err != nil {
			t.Fatalf("PING: %v", err)
		}
		c.lookups <- conn
	}
	return c
}

// writeToAll returns when that many groups have each accepted a write on a new master.
func (c *switchClient) writeToAll(groups int) error {
	writes, ctx := errgroup.WithContext(context.Background())
	for seen := map[string]bool{}; len(seen) < groups && ctx.Err() == nil; {
		reply, err := c.subscription.Receive()
		message, _ := reply.([]any)
		if err != nil || len(message) != 3 {
			return fmt.Errorf("after %d of %d switches, the subscriber got %q: %w", len(seen), groups, reply, err)
		}
		name, _, _ := strings.Cut(fmt.Sprint(message[2]), " ")
		seen[name] = true
		writes.Go(func() error { return c.writeTo(name) })
	}
	return writes.Wait()
}

func (c *switchClient) writeTo(group string) error {
	conn := <-c.lookups
	defer func() { c.lookups <- conn }()
	// A node that has lost its leader for a moment may name no master.
	return lab.Poll(lab.Patience, func() error {
		addr, err := conn.MasterAddr(group)
		if err != nil {
			return err
		}
		return write(addr)
	})
}

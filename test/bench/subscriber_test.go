//go:build bench

package bench

import (
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"regent/test/lab"
)

// writers is how many look-ups and writes a switchClient has under way.
const writers = 16

// A switchClient does the same work for each group, however many there are and however long they take. It
// subscribes to +switch-master on one node, and for each message looks the group up there and writes once.
type switchClient struct {
	addr         string
	subscription *lab.Conn
}

func newSwitchClient(t *testing.T, addr string) switchClient {
	c := switchClient{addr, dial(t, addr)}
	c.subscription.Timeout = giveUp
	if _, err := c.subscription.Do("SUBSCRIBE", "+switch-master"); err != nil {
		t.Fatalf("SUBSCRIBE: %v", err)
	}
	return c
}

// writeToAll returns when that many groups have each accepted a write. Their first masters must have been killed.
func (c switchClient) writeToAll(groups int) error {
	switched := make(chan int, groups)
	var writing errgroup.Group
	for range writers {
		writing.Go(func() error { return c.writeTo(switched) })
	}
	seen := map[int]bool{}
	enqueue := func(i int) {
		if !seen[i] {
			seen[i] = true
			switched <- i
		}
	}
	for len(seen) < groups {
		reply, err := c.subscription.Receive()
		message, _ := reply.([]any)
		if len(message) != 3 {
			// A node drops its subscribers when it is out of touch with the leader.
			fmt.Printf("The subscription ended after %d of %d switches (%v), so the rest are polled.\n", len(seen), groups, err)
			break
		}
		var i int
		if _, err := fmt.Sscanf(fmt.Sprint(message[2]), "g%d", &i); err == nil {
			enqueue(i)
		}
	}
	for i := range groups {
		enqueue(i)
	}
	close(switched)
	return writing.Wait()
}

// writeTo repeats a group's look-up until the server that it names accepts the write.
func (c switchClient) writeTo(groups <-chan int) error {
	lookups := &pollingClient{addrs: []string{c.addr}, conns: make([]*lab.Conn, 1)}
	defer lookups.close()
	for i := range groups {
		err := lab.Poll(giveUp, func() error {
			addr, named := lookups.lookUp(0, []int{i})[i]
			if !named {
				return errors.New("the node names no master")
			}
			return write(addr)
		})
		if err != nil {
			return fmt.Errorf("write to %s: %w", groupName(i), err)
		}
	}
	return nil
}

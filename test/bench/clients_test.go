//go:build bench

package bench

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

// A listener connects one waiting client to a node, and returns a function that reads the master it was told of.
type listener func(t *testing.T, n *lab.Node, epoch uint64) (hear func() (string, error))

func subscriber(t *testing.T, n *lab.Node, _ uint64) func() (string, error) {
	conn := dial(t, n.SentinelAddr)
	if _, err := conn.Do("SUBSCRIBE", "+switch-master"); err != nil {
		t.Fatalf("SUBSCRIBE: %v", err)
	}
	return func() (string, error) {
		reply, err := conn.Receive()
		if err != nil {
			return "", err
		}
		if message, _ := reply.([]any); len(message) == 3 {
			if words := strings.Fields(fmt.Sprint(message[2])); len(words) == 5 {
				return net.JoinHostPort(words[3], words[4]), nil
			}
		}
		return "", fmt.Errorf("%q is no +switch-master", reply)
	}
}

func waiter(t *testing.T, n *lab.Node, epoch uint64) func() (string, error) {
	conn := dialHTTP(t, n.HTTPAddr)
	conn.askMaster(fmt.Sprintf("?after=%d&wait=60s", epoch))
	return conn.readMaster
}

// clientsPart compares Regent with itself. The clients read their news only after the first write, since
// real clients would do that on other machines.
func clientsPart(t *testing.T) []row {
	alone := new(samples)
	trials(t, regent, slowRuns(), func(t *testing.T, tr trial) { alone.addTime(tr.crash(t)) })

	var rows []row
	for _, kind := range []struct {
		name   string
		listen listener
	}{{"Subscribed to `+switch-master`", subscriber}, {"Waiting in an HTTP look-up", waiter}} {
		took, all, missed := new(samples), new(samples), new(samples)
		trials(t, regent, slowRuns(), func(t *testing.T, tr trial) {
			epoch := tr.cluster.Healthy(groupName(0), 2).Epoch
			var waiting []func() (string, error)
			for i := range *clientCount {
				waiting = append(waiting, kind.listen(t, tr.cluster.Nodes[i%len(tr.addrs)], epoch))
			}
			// HTTP acknowledges nothing, so the last requests are given time to be read.
			time.Sleep(500 * time.Millisecond)
			failover := tr.crash(t)
			written := time.Now()
			heard := map[string]int{}
			for _, hear := range waiting {
				addr, err := hear()
				if err != nil {
					t.Logf("a client heard nothing, so the rest are not asked: %v", err)
					break
				}
				heard[addr]++
			}
			all.addTime(failover + time.Since(written))
			took.addTime(failover)
			missed.add(float64(len(waiting) - heard[tr.settled(tr.group.Replicas...).Addr]))
		})
		rows = append(rows,
			pair{alone, took}.row(kind.name+": crash to first write", "ms").wants("at most 2×", took.median() <= 2*alone.median()),
			pair{new(samples), all}.row(kind.name+": crash until the last has read the news", "ms"),
			pair{new(samples), missed}.row(kind.name+": clients that did not hear", "").wants("0 in every run", missed.most() == 0),
		)
	}
	for i := range rows {
		rows[i].columns = [2]string{"No clients", number(float64(*clientCount)) + " clients"}
	}
	return rows
}

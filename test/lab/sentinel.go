package lab

import (
	"context"
	"fmt"
	"testing"
	"time"
)

// Sentinels is a set of real Sentinels: redis-server --sentinel.
type Sentinels struct {
	Nodes []*Redis

	t testing.TB
}

// StartSentinels starts that many Sentinels, which watch nothing unless the options say so.
func StartSentinels(t testing.TB, size int, options ...RedisOption) *Sentinels {
	t.Helper()
	s := &Sentinels{t: t}
	for range size {
		r := newRedis(t, "sentinel", options)
		r.options.mode = []string{"--sentinel"}
		r.configure(nil)
		r.Start()
		s.Nodes = append(s.Nodes, r)
	}
	return s
}

func (s *Sentinels) processes() []*Process {
	var all []*Process
	for _, n := range s.Nodes {
		all = append(all, n.Process)
	}
	return all
}

// Addrs is every Sentinel's address.
func (s *Sentinels) Addrs() []string {
	var addrs []string
	for _, n := range s.Nodes {
		addrs = append(addrs, n.Addr)
	}
	return addrs
}

// AddGroup is Monitor and AwaitGroup.
func (s *Sentinels) AddGroup(name string, g *Group, downAfter time.Duration, settings ...string) {
	s.t.Helper()
	s.Monitor(name, g, downAfter, settings...)
	s.AwaitGroup(name, len(g.Replicas))
}

// Monitor has every Sentinel watch g, with a majority as the quorum. The settings are the pairs that
// SENTINEL SET takes.
func (s *Sentinels) Monitor(name string, g *Group, downAfter time.Duration, settings ...string) {
	s.t.Helper()
	set := []any{"SENTINEL", "SET", name, "down-after-milliseconds", downAfter.Milliseconds()}
	if password := g.Master.options.password; password != "" {
		set = append(set, "auth-pass", password)
	}
	for _, word := range settings {
		set = append(set, word)
	}
	for _, n := range s.Nodes {
		n.Do("SENTINEL", "MONITOR", name, g.Master.Host, g.Master.Port, len(s.Nodes)/2+1)
		n.Do(set...)
	}
}

// AwaitGroup waits until every Sentinel is in touch with the others and with that many linked replicas.
func (s *Sentinels) AwaitGroup(name string, replicas int) {
	s.t.Helper()
	for _, n := range s.Nodes {
		Eventually(s.t, "Sentinel "+n.Addr+" to know the group "+name, func() error {
			if err := countFit(n, "REPLICAS", name, replicas); err != nil {
				return err
			}
			return countFit(n, "SENTINELS", name, len(s.Nodes)-1)
		})
	}
}

func countFit(sentinel *Redis, kind, name string, want int) error {
	entries, err := sentinel.Client.Do(context.Background(), "SENTINEL", kind, name).Slice()
	if err != nil {
		return err
	}
	fit := 0
	for _, entry := range entries {
		fields := map[any]any{}
		for pairs, _ := entry.([]any); len(pairs) >= 2; pairs = pairs[2:] {
			fields[pairs[0]] = pairs[1]
		}
		if fields["flags"] == "sentinel" || fields["flags"] == "slave" && fields["master-link-status"] == "ok" {
			fit++
		}
	}
	if fit != want {
		return fmt.Errorf("SENTINEL %s lists %d that are fit, want %d", kind, fit, want)
	}
	return nil
}

// SentinelLookup returns a function that asks the Sentinel ports in turn for a group's master, for a
// Writer. The ports may be Sentinel's or Regent's.
func SentinelLookup(group string, addrs ...string) func() (string, error) {
	return func() (master string, err error) {
		for _, addr := range addrs {
			var conn *Conn
			if conn, err = Dial(addr, time.Second); err != nil {
				continue
			}
			master, err = conn.MasterAddr(group)
			conn.Close()
			if err == nil {
				break
			}
		}
		return master, err
	}
}

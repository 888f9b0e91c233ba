package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
)

// Cluster is a set of Regent nodes, named n1, n2 and so on. Its methods that wait ask every node that
// is neither ended nor frozen.
type Cluster struct {
	Nodes []*Node

	t       testing.TB
	options nodeOptions
}

// StartCluster starts that many nodes and waits until all of them vote and agree on a leader.
func StartCluster(t testing.TB, size int, options ...NodeOption) *Cluster {
	t.Helper()
	c := NewCluster(t, size, options...)
	c.Start()
	Eventually(t, "every node to vote", func() error {
		for _, n := range c.Nodes {
			view, err := n.Client.Cluster(context.Background())
			if err != nil {
				return err
			}
			voters := slices.DeleteFunc(view.Nodes, func(peer api.Node) bool { return !peer.Voter || !peer.Alive || peer.Problem != "" })
			if len(voters) != size {
				return fmt.Errorf("%s sees %d live voters, want %d; it waits for %q", n.Name, len(voters), size, view.Waiting)
			}
		}
		return nil
	})
	c.Leader()
	return c
}

// NewCluster prepares nodes that list one another in --join, and starts none.
func NewCluster(t testing.TB, size int, options ...NodeOption) *Cluster {
	t.Helper()
	c := &Cluster{t: t}
	for _, option := range options {
		option(&c.options)
	}
	for range size {
		c.NewNode()
	}
	for _, n := range c.Nodes {
		if size > 1 {
			n.Join = c.peerAddrs()
		}
	}
	return c
}

// NewNode prepares one more node, which lists the others in --join. The caller starts it.
func (c *Cluster) NewNode() *Node {
	c.t.Helper()
	n := newNode(c.t, len(c.Nodes), c.options)
	n.Join = c.peerAddrs()
	c.Nodes = append(c.Nodes, n)
	return n
}

func (c *Cluster) peerAddrs() []string {
	var addrs []string
	for _, n := range c.Nodes {
		addrs = append(addrs, n.PeerAddr)
	}
	return addrs
}

// Start starts every node that is not running. It does not wait for a leader.
func (c *Cluster) Start() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.Running() {
			n.Launch()
		}
	}
	for _, n := range c.Nodes {
		n.await(n.listening)
	}
}

// Kill kills every node.
func (c *Cluster) Kill() {
	for _, n := range c.Nodes {
		n.Kill()
	}
}

func (c *Cluster) processes() []*Process {
	var all []*Process
	for _, n := range c.Nodes {
		all = append(all, n.Process)
	}
	return all
}

// Awake is the nodes that are neither ended nor frozen.
func (c *Cluster) Awake() []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return !n.Awake() })
}

// awakeFirst puts last the nodes on which a client would waste a time-out.
func (c *Cluster) awakeFirst() []*Node {
	return append(c.Awake(), slices.DeleteFunc(slices.Clone(c.Nodes), (*Node).Awake)...)
}

// Client returns a client for the whole cluster, which tries the nodes that are now awake first.
func (c *Cluster) Client() *api.Client {
	return newAPIClient(c.t, c.options.secret, httpAddrs(c.awakeFirst())...)
}

// SentinelAddrs is every node's Sentinel port.
func (c *Cluster) SentinelAddrs() []string {
	var addrs []string
	for _, n := range c.Nodes {
		addrs = append(addrs, n.SentinelAddr)
	}
	return addrs
}

// CLIEnv is the environment in which a regent command finds this cluster.
func (c *Cluster) CLIEnv() []string { return cliEnv(c.awakeFirst()) }

// CLI runs a regent command against the cluster.
func (c *Cluster) CLI(args ...string) Result {
	c.t.Helper()
	return Run(c.t, c.CLIEnv(), args...)
}

// MustCLI is CLI for a command that must succeed. It returns the standard output.
func (c *Cluster) MustCLI(args ...string) string {
	c.t.Helper()
	result := c.CLI(args...)
	if result.Code != 0 {
		c.t.Fatalf("regent %q: %s", args, result)
	}
	return result.Stdout
}

// Leader waits until the nodes agree on a leader that is awake, and returns it.
func (c *Cluster) Leader() *Node {
	c.t.Helper()
	var leader *Node
	Eventually(c.t, "a leader", func() error {
		awake := c.Awake()
		var named []string
		for _, n := range awake {
			view, err := n.Client.Cluster(context.Background())
			if err != nil {
				return err
			}
			named = append(named, view.Leader)
		}
		for _, leader = range awake {
			if !slices.ContainsFunc(named, func(name string) bool { return name != leader.Name }) {
				return nil
			}
		}
		return fmt.Errorf("the nodes that are awake name %q", named)
	})
	return leader
}

// Followers is the nodes that are awake, without the Leader.
func (c *Cluster) Followers() []*Node {
	c.t.Helper()
	leader := c.Leader()
	return slices.DeleteFunc(c.Awake(), func(n *Node) bool { return n == leader })
}

// Duration is for the fields of api.SettingsPatch.
func Duration(d time.Duration) *api.Duration { return new(api.Duration(d)) }

// AddGroup has the cluster watch g, and waits as Healthy does. Settings that are not given keep Regent's
// defaults.
func (c *Cluster) AddGroup(name string, g *Group, settings api.SettingsPatch) api.Group {
	c.t.Helper()
	c.Define(name, api.GroupSpec{Addr: g.Master.Addr, SettingsPatch: settings})
	return c.Healthy(name, len(g.Replicas))
}

// Define creates a group, through any change of leader, and waits for nothing more.
func (c *Cluster) Define(name string, spec api.GroupSpec) {
	c.t.Helper()
	Eventually(c.t, "the group "+name+" to be added", func() error {
		c.t.Helper()
		_, _, err := c.Client().AddGroup(context.Background(), name, spec)
		transient := []string{api.CodeUnavailable, api.CodeUnreachable, api.CodeOutcomeUnknown}
		if refusal := new(api.Error); errors.As(err, &refusal) && !slices.Contains(transient, refusal.Code) {
			c.t.Fatalf("add the group %s: %v", name, err)
		}
		return err
	})
}

// Check checks every node's picture of a group, and returns the last picture. It never fails the test.
func (c *Cluster) Check(name string, check func(api.Group) error) (api.Group, error) {
	group, err := api.Group{}, errors.New("no node is awake")
	for _, n := range c.Awake() {
		if group, err = n.Client.Group(context.Background(), name); err != nil {
			return group, fmt.Errorf("%s: %w", n.Name, err)
		}
		if err = check(group); err != nil {
			return group, fmt.Errorf("%s: %w\n%s", n.Name, err, Describe(group))
		}
	}
	return group, err
}

// Await waits until Check passes.
func (c *Cluster) Await(name, what string, check func(api.Group) error) (group api.Group) {
	c.t.Helper()
	Eventually(c.t, what, func() (err error) {
		group, err = c.Check(name, check)
		return err
	})
	return group
}

// Healthy waits until the group is healthy, with that many replicas, all linked and proven.
func (c *Cluster) Healthy(name string, replicas int) api.Group {
	c.t.Helper()
	return c.Await(name, "the group "+name+" to be healthy", IsHealthy(replicas))
}

// IsHealthy is the check for which Healthy waits.
func IsHealthy(replicas int) func(api.Group) error {
	return func(g api.Group) error {
		if g.State != api.StateHealthy || g.Failover != nil || len(g.Instances) != replicas+1 {
			return fmt.Errorf("want a healthy group of %d", replicas+1)
		}
		for _, replica := range g.Instances[1:] {
			if !replica.Proven || !replica.LinkUp {
				return fmt.Errorf("want %s linked and proven", replica.Addr)
			}
		}
		return nil
	}
}

// NewMaster waits until the nodes agree on a master other than old, and returns its address. One node's word
// is not enough, since a node that is catching up on the log shows each earlier master in turn.
func (c *Cluster) NewMaster(name, old string) (master string) {
	c.t.Helper()
	Eventually(c.t, "a master other than "+old, func() error {
		master = ""
		_, err := c.Check(name, func(g api.Group) error {
			if g.Master == old {
				return errors.New("the master is unchanged")
			}
			if master = cmp.Or(master, g.Master); g.Master != master {
				return fmt.Errorf("another node names %s", master)
			}
			return nil
		})
		return err
	})
	return master
}

// Diagnosed waits until the group has a diagnosis of that name.
func (c *Cluster) Diagnosed(name, diagnosis string) api.Group {
	c.t.Helper()
	return c.Await(name, "the diagnosis "+diagnosis, func(g api.Group) error {
		if !slices.ContainsFunc(g.Diagnoses, func(d api.Diagnosis) bool { return d.Name == diagnosis }) {
			return errors.New("it is not among the diagnoses")
		}
		return nil
	})
}

// Lookup returns a function that asks the cluster for a group's master, for a Writer.
func (c *Cluster) Lookup(name string) func() (string, error) {
	return func() (string, error) {
		master, err := c.Client().Master(context.Background(), name, api.MasterQuery{})
		return master.Addr, err
	}
}

// Describe renders a group for a failure message.
func Describe(g api.Group) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s is %s in epoch %d under %s; verdicts %v", g.Name, g.State, g.Epoch, g.Master, g.Verdicts)
	for _, i := range g.Instances {
		fmt.Fprintf(&b, "\n  %s %s %s following=%q link=%t offset=%d proven=%t %s",
			i.Addr, i.Role, i.State, i.Following, i.LinkUp, i.Offset, i.Proven, i.Detail)
	}
	for _, d := range g.Diagnoses {
		fmt.Fprintf(&b, "\n  %s: %s", d.Name, d.Message)
	}
	if f := g.Failover; f != nil {
		fmt.Fprintf(&b, "\n  %s (%s) to %q in phase %s: %s", f.Kind, f.Cause, f.To, f.Phase, f.Detail)
	}
	return b.String()
}

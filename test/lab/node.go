package lab

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
)

// Node is a regent serve process. A data race or a panic in it fails the test.
type Node struct {
	*Process
	Name, DataDir                    string
	SentinelAddr, HTTPAddr, PeerAddr string
	// Client talks to this node alone, with the admin token.
	Client *api.Client
	// Join, Flags and Env are read at each Start.
	Join, Flags, Env []string
	// Binary, if set, is run at each Start in place of the one under test. See Released.
	Binary string

	host   Host
	secret string
}

type nodeOptions struct {
	flags, env []string
	secret     string
	hosts      []Host
	file, text string
	binary     string
}

// A NodeOption changes how the nodes of a cluster are started.
type NodeOption func(*nodeOptions)

// Flags adds flags to regent serve.
func Flags(flags ...string) NodeOption {
	return func(o *nodeOptions) { o.flags = append(o.flags, flags...) }
}

// Env adds NAME=value pairs to the nodes' environment.
func Env(env ...string) NodeOption { return func(o *nodeOptions) { o.env = append(o.env, env...) } }

// Secret gives the nodes a secret, and the clients and the CLI the same as their token.
func Secret(secret string) NodeOption { return func(o *nodeOptions) { o.secret = secret } }

// ConfigFile writes a file of that name, such as regent.yaml, and passes it as --config.
func ConfigFile(name, text string) NodeOption {
	return func(o *nodeOptions) { o.file, o.text = name, text }
}

// Running sets each node's Binary.
func Running(binary string) NodeOption { return func(o *nodeOptions) { o.binary = binary } }

// OnHosts runs the first node on the first host, and so on.
func OnHosts(hosts ...Host) NodeOption { return func(o *nodeOptions) { o.hosts = hosts } }

func newNode(t testing.TB, index int, o nodeOptions) *Node {
	t.Helper()
	n := &Node{
		Name: "n" + strconv.Itoa(index+1), DataDir: flushedDir(t),
		Flags: slices.Clone(o.flags), Env: slices.Clone(o.env), Binary: o.binary, secret: o.secret,
	}
	if index < len(o.hosts) {
		n.host = o.hosts[index]
	}
	for _, addr := range []*string{&n.SentinelAddr, &n.HTTPAddr, &n.PeerAddr} {
		*addr = hostPort(n.host.ip(), Port(t))
	}
	if o.file != "" {
		path := filepath.Join(t.TempDir(), o.file)
		if err := os.WriteFile(path, []byte(o.text), 0o600); err != nil {
			t.Fatal(err)
		}
		n.Flags = append(n.Flags, "--config", path)
	}
	n.Client = newAPIClient(t, o.secret, n.HTTPAddr)
	n.Process = newRegentProcess(t, "regent "+n.Name)
	return n
}

// newRegentProcess is newProcess for one in which a data race or a panic fails the test.
func newRegentProcess(t testing.TB, name string) *Process {
	p := newProcess(t, name)
	t.Cleanup(func() {
		p.Kill()
		if report := crashIn(p.Log()); report != "" {
			t.Errorf("%s:\n%s", name, report)
		}
	})
	return p
}

func newAPIClient(t testing.TB, token string, addrs ...string) *api.Client {
	t.Helper()
	client, err := api.NewClient(api.ClientConfig{Addrs: addrs, Token: token})
	if err != nil {
		t.Fatal(err)
	}
	return client
}

// Launch starts the node and waits for nothing, for a test that expects it to exit.
func (n *Node) Launch() {
	n.t.Helper()
	args := []string{cmp.Or(n.Binary, Binary(n.t)), "serve", "--name", n.Name, "--bind", n.host.ip(), "--data-dir", n.DataDir}
	for flag, addr := range map[string]string{"--port": n.SentinelAddr, "--http-port": n.HTTPAddr, "--peer-port": n.PeerAddr} {
		_, port := splitAddr(addr)
		args = append(args, flag, port)
	}
	if len(n.Join) > 0 {
		args = append(args, "--join", strings.Join(n.Join, ","))
	}
	cmd := n.host.command(append(args, n.Flags...)...)
	cmd.Env = environment(n.Env)
	if n.secret != "" {
		cmd.Env = append(cmd.Env, "REGENT_SECRET="+n.secret)
	}
	n.run(cmd)
}

// Start starts the node, again if it has ended, and waits until its HTTP port is open. It does not wait
// for a leader.
func (n *Node) Start() {
	n.t.Helper()
	n.Launch()
	n.await(n.listening)
}

func (n *Node) listening() error {
	conn, err := net.DialTimeout("tcp", n.HTTPAddr, time.Second)
	if err != nil {
		return err
	}
	return conn.Close()
}

// Restart is Kill and Start.
func (n *Node) Restart() {
	n.t.Helper()
	n.Kill()
	n.Start()
}

// Move gives a node that has ended another host and a new peer port, from its next Start.
func (n *Node) Move(host Host) {
	n.t.Helper()
	n.host = host
	_, sentinelPort := splitAddr(n.SentinelAddr)
	_, httpPort := splitAddr(n.HTTPAddr)
	n.SentinelAddr, n.HTTPAddr = net.JoinHostPort(host.ip(), sentinelPort), net.JoinHostPort(host.ip(), httpPort)
	n.PeerAddr = hostPort(host.ip(), Port(n.t))
	n.Client = newAPIClient(n.t, n.secret, n.HTTPAddr)
}

// Wipe empties the data directory of a node that has ended.
func (n *Node) Wipe() {
	n.t.Helper()
	emptyDir(n.t, n.DataDir)
}

// CLI runs a regent command against this node alone.
func (n *Node) CLI(args ...string) Result {
	n.t.Helper()
	return Run(n.t, cliEnv([]*Node{n}), args...)
}

func cliEnv(nodes []*Node) []string {
	env := []string{"REGENT_ADDR=" + strings.Join(httpAddrs(nodes), ",")}
	if secret := nodes[0].secret; secret != "" {
		env = append(env, "REGENT_TOKEN="+secret)
	}
	return env
}

func httpAddrs(nodes []*Node) []string {
	var addrs []string
	for _, n := range nodes {
		addrs = append(addrs, n.HTTPAddr)
	}
	return addrs
}

// Names checks that the node answers a look-up of the group with that address.
func (n *Node) Names(group, addr string) error {
	master, err := n.Client.Master(context.Background(), group, api.MasterQuery{})
	if err == nil && master.Addr != addr {
		err = errors.New(n.Name + " names " + master.Addr + ", want " + addr)
	}
	return err
}

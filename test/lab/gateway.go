package lab

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Gateway is a regent gateway process for one group. A data race or a panic in it fails the test.
type Gateway struct {
	*Process
	// Addr follows the master, and ReadsAddr the replicas.
	Name, Addr, ReadsAddr, HTTPAddr string
	// Flags and Env are read at each Start.
	Flags, Env []string

	group string
	host  Host
}

// NewGateway prepares a gateway that knows all the nodes, and does not start it.
func (c *Cluster) NewGateway(group string, host Host, flags ...string) *Gateway {
	t := c.t
	t.Helper()
	g := &Gateway{Flags: slices.Clone(flags), Env: cliEnv(c.Nodes), group: group, host: host}
	for _, addr := range []*string{&g.Addr, &g.ReadsAddr, &g.HTTPAddr} {
		*addr = hostPort(host.ip(), Port(t))
	}
	_, port := splitAddr(g.Addr)
	g.Name = "g" + port
	g.Process = newRegentProcess(t, "gateway "+g.Name)
	return g
}

// StartGateway starts a gateway on loopback with these extra flags, and waits until it is ready.
func (c *Cluster) StartGateway(group string, flags ...string) *Gateway {
	c.t.Helper()
	g := c.NewGateway(group, Host{}, flags...)
	g.Start()
	return g
}

// Launch starts the gateway, again if it has ended, and waits for nothing.
func (g *Gateway) Launch() {
	g.t.Helper()
	cmd := g.host.command(append([]string{
		Binary(g.t), "gateway", "--name", g.Name, "--http", g.HTTPAddr,
		"--listen", g.group + "=" + g.Addr, "--listen-reads", g.group + "=" + g.ReadsAddr,
	}, g.Flags...)...)
	cmd.Env = environment(g.Env)
	g.run(cmd)
}

// Start is Launch, and waits until the gateway has a master and has registered.
func (g *Gateway) Start() {
	g.t.Helper()
	g.Launch()
	g.await(g.Ready)
}

// Ready checks /readyz. It never fails the test.
func (g *Gateway) Ready() error {
	_, err := g.get("/readyz")
	return err
}

// Metric is the sum of the samples whose lines begin with prefix, such as regent_gateway_clients{.
func (g *Gateway) Metric(prefix string) (sum float64) {
	g.t.Helper()
	text, err := g.get("/metrics")
	if err != nil {
		g.t.Fatal(err)
	}
	found := false
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			value, _ := strconv.ParseFloat(fields[len(fields)-1], 64)
			sum, found = sum+value, true
		}
	}
	if !found {
		g.t.Fatalf("%s has no metric %s", g.Name, prefix)
	}
	return sum
}

func (g *Gateway) get(path string) (string, error) {
	client := http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get("http://" + g.HTTPAddr + path)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answers %s with %s: %s", g.Name, path, resp.Status, body)
	}
	return string(body), err
}

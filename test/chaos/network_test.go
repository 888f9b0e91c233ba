//go:build chaos && linux

package chaos

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"regent/test/lab"
)

// network is a bridge in the test's own namespace, with a namespace for each host. The test itself sits
// on the bridge and is never cut off, so it sees what every host is doing.
type network struct {
	t     *testing.T
	hosts []*host
	// cuts counts the faults that drop packets from one host to another.
	cuts map[route]int
}

type route struct{ from, to *host }

type host struct {
	lab.Host
	name      string
	namespace *os.File
}

// The addresses are from a range reserved for documentation.
const subnet = "192.0.2."

func newNetwork(t *testing.T) *network {
	if routes := run(t, "", "ip", "-4", "route", "show"); routes != "" {
		t.Fatalf("this is not a fresh network namespace; unset %s. Its routes:\n%s", insideVariable, routes)
	}
	run(t, `link set lo up
		link add hub address 02:00:00:00:00:01 type bridge
		address add `+subnet+`1/24 dev hub
		link set hub up`, "ip", "-batch", "-")
	t.Cleanup(func() { run(t, "", "ip", "link", "delete", "hub") })
	return &network{t: t, cuts: map[route]int{}}
}

func (n *network) addHost(name string) *host {
	t := n.t
	holder := lab.StartProcess(t, "namespace "+name, exec.Command("unshare", "--net", "sleep", "infinity"))
	path := fmt.Sprintf("/proc/%d/ns/net", holder.PID())
	lab.Eventually(t, "the namespace of "+name, func() error {
		ours, _ := os.Readlink("/proc/thread-self/ns/net")
		theirs, err := os.Readlink(path)
		if theirs == ours {
			return errors.New("it has not been made")
		}
		return err
	})
	namespace, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { namespace.Close() })

	h := &host{lab.Host{IP: fmt.Sprint(subnet, 10+len(n.hosts)), Enter: []string{"nsenter", "--net=" + path}}, name, namespace}
	n.hosts = append(n.hosts, h)
	run(t, fmt.Sprintf("link add v%d type veth peer name eth0 netns %[1]d\nlink set v%[1]d master hub up", holder.PID()), "ip", "-batch", "-")
	h.run(t, "link set lo up\naddress add "+h.IP+"/24 dev eth0\nlink set eth0 up", "ip", "-batch", "-")
	h.run(t, `table ip chaos {
		set unheard { type ipv4_addr; }
		chain input { type filter hook input priority 0; ip saddr @unheard drop; }
	}`, "nft", "-f", "-")
	return h
}

// cut drops what is sent along the routes, on arrival, so that the sender gets no error.
func (n *network) cut(routes []route) (heal func()) {
	n.count(routes, 1)
	return func() { n.count(routes, -1) }
}

func (n *network) count(routes []route, delta int) {
	changed := map[*host]bool{}
	for _, r := range routes {
		n.cuts[r] += delta
		changed[r.to] = true
	}
	for to := range changed {
		script := "flush set ip chaos unheard\n"
		for _, from := range n.hosts {
			if n.cuts[route{from, to}] > 0 {
				script += "add element ip chaos unheard { " + from.IP + " }\n"
			}
		}
		to.run(n.t, script, "nft", "-f", "-")
	}
}

// clear reports whether the hosts can all reach one another.
func (n *network) clear(hosts []*host) bool {
	return !slices.ContainsFunc(between(hosts, hosts), func(r route) bool { return n.cuts[r] > 0 })
}

// between is every route from one side to the other and back.
func between(side, other []*host) (routes []route) {
	for _, a := range side {
		for _, b := range other {
			if a != b {
				routes = append(routes, route{a, b}, route{b, a})
			}
		}
	}
	return routes
}

// around is every route between the hosts and the rest of the network.
func (n *network) around(side ...*host) []route {
	return between(side, slices.DeleteFunc(slices.Clone(n.hosts), func(h *host) bool { return slices.Contains(side, h) }))
}

// dial opens a connection from the host. A socket stays in the namespace that it was made in.
func (h *host) dial(addr string, timeout time.Duration) (net.Conn, error) {
	runtime.LockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		panic(err)
	}
	defer home.Close()
	enter(h.namespace)
	defer runtime.UnlockOSThread()
	defer enter(home)
	return net.DialTimeout("tcp", addr, timeout)
}

func enter(namespace *os.File) {
	if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
		panic(fmt.Errorf("enter %s: %w", namespace.Name(), err))
	}
}

func (h *host) run(t *testing.T, input string, args ...string) {
	t.Helper()
	run(t, input, slices.Concat(h.Enter, args)...)
}

func run(t *testing.T, input string, args ...string) string {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(input + "\n")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s\n%s", strings.Join(args, " "), err, input, out)
	}
	return string(out)
}

func TestCutsDropOnlyWhatTheyName(t *testing.T) {
	n := newNetwork(t)
	a, b, c := n.addHost("a"), n.addHost("b"), n.addHost("c")
	r := lab.StartRedis(t, lab.OnHost(a.Host))
	reach := func(from *host, timeout time.Duration) error {
		conn, err := from.dial(r.Addr, timeout)
		if err == nil {
			conn.Close()
		}
		return err
	}
	first, second := n.cut([]route{{b, a}}), n.cut(n.around(b))
	first()
	if reach(b, 200*time.Millisecond) == nil || n.clear(n.hosts) {
		t.Error("ending one of two cuts let b through")
	}
	if err := errors.Join(reach(a, lab.Patience), reach(c, lab.Patience), r.IsMaster()); err != nil {
		t.Errorf("a cut of b stopped another: %v", err)
	}
	second()
	if err := reach(b, lab.Patience); err != nil {
		t.Errorf("after the cuts: %v", err)
	}
}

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
	"sync"
	"syscall"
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

	mu sync.Mutex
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
	run(t, `table bridge chaos {
		set cuts { type ipv4_addr . ipv4_addr; }
		chain forward { type filter hook forward priority 0; ip saddr . ip daddr @cuts drop; }
	}`, "nft", "-f", "-")
	t.Cleanup(func() {
		run(t, "delete table bridge chaos", "nft", "-f", "-")
		run(t, "", "ip", "link", "delete", "hub")
	})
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
	return h
}

// cut drops what is sent along the routes, in the bridge, so that the sender gets no error.
func (n *network) cut(routes []route) (heal func()) {
	n.count(routes, 1)
	return func() { n.count(routes, -1) }
}

func (n *network) count(routes []route, delta int) {
	n.mu.Lock()
	for _, r := range routes {
		n.cuts[r] += delta
	}
	script := "flush set bridge chaos cuts\n"
	for r, count := range n.cuts {
		if count > 0 {
			script += "add element bridge chaos cuts { " + r.from.IP + " . " + r.to.IP + " }\n"
		}
	}
	n.mu.Unlock()
	run(n.t, script, "nft", "-f", "-")
}

// reset takes hosts off the network, has their processes ended, and makes their kernels forget the
// connections. No peer gets a FIN or a RST, until it sends something after the host is back.
func (n *network) reset(hosts []*host, kill func()) (boots map[*host]func()) {
	boots = map[*host]func(){}
	var all []route
	for _, h := range hosts {
		routes := n.around(h)
		all, boots[h] = append(all, routes...), func() { n.count(routes, -1) }
	}
	if all != nil {
		n.count(all, 1)
	}
	kill()
	for _, h := range hosts {
		h.run(n.t, "", "ss", "--kill", "--tcp", "--numeric", "state", "connected")
	}
	return boots
}

// clear reports whether two hosts can reach each other.
func (n *network) clear(a, b *host) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.cuts[route{a, b}] == 0 && n.cuts[route{b, a}] == 0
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
	if reach(b, 200*time.Millisecond) == nil || n.clear(a, b) {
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

func TestResetSendsNothing(t *testing.T) {
	n := newNetwork(t)
	a, b := n.addHost("a"), n.addHost("b")
	r := lab.StartRedis(t, lab.OnHost(a.Host))
	raw, err := b.dial(r.Addr, lab.Patience)
	if err != nil {
		t.Fatal(err)
	}
	conn := lab.NewConn(raw, lab.Patience)
	defer conn.Close()
	if _, err := conn.Do("PING"); err != nil {
		t.Fatal(err)
	}

	n.reset([]*host{a}, r.Kill)[a]()
	r.Start()
	// A FIN that was only held back would be sent again within this time.
	conn.Timeout = time.Second
	if _, err := conn.Receive(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("an idle connection learned of the reset: %v. Does the kernel have CONFIG_INET_DIAG_DESTROY?", err)
	}
	conn.Timeout = lab.Patience
	if _, err := conn.Do("PING"); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("a command on a connection from before the reset: %v", err)
	}
}

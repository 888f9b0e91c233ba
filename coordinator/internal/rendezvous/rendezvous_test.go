package rendezvous

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"regent/coordinator/internal/redislink"
	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

const secret = "a secret for the tests"

func node(t *testing.T, secret string, self Announcement) *Rendezvous {
	t.Helper()
	r, err := New(secret, func() Announcement { return self })
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func seeker(t *testing.T, secret string, port int, groups ...Group) *Rendezvous {
	t.Helper()
	r := node(t, secret, Announcement{Token: strconv.Itoa(port), Addr: fmt.Sprint("127.0.0.1:", port)})
	search(t, r, groups...)
	return r
}

func search(t *testing.T, r *Rendezvous, groups ...Group) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for _, g := range groups {
		s := r.Search(g, 0)
		running.Go(func() { s.Run(t.Context(), nil) })
	}
}

// finds waits until r has heard a master out, and knows of just the nodes with those tokens.
func finds(t *testing.T, r *Rendezvous, tokens string) {
	t.Helper()
	lab.Eventually(t, "the nodes "+tokens, func() error {
		f := r.Findings()
		var got []string
		for _, a := range f.Nodes {
			got = append(got, a.Token)
		}
		if strings.Join(got, " ") != tokens || f.Listening || !f.HeardOut {
			return fmt.Errorf("%+v", f)
		}
		return nil
	})
}

func complains(t *testing.T, r *Rendezvous, text string) {
	t.Helper()
	lab.Eventually(t, "the problem "+text, func() error {
		if f := r.Findings(); f.Listening || !strings.Contains(strings.Join(f.Problems, "; "), text) {
			return fmt.Errorf("%+v", f)
		}
		return nil
	})
}

func at(r *lab.Redis) Group { return Group{Name: "g", Addrs: []string{r.Addr}} }

func TestNodesMeetAtTheMasterWhicheverMemberTheyName(t *testing.T) {
	t.Parallel()
	g, other := lab.StartGroup(t, 1), lab.StartRedis(t)
	a := seeker(t, secret, 1, at(g.Master))
	b := seeker(t, secret, 2, Group{Name: "named otherwise", Addrs: []string{lab.Addr(t), g.Replicas[0].Addr}}, at(other))
	// A group that hangs holds nothing up.
	hung := lab.StartRedis(t)
	hung.Freeze()
	c := seeker(t, secret, 3, at(hung), at(other))
	finds(t, a, "2")
	finds(t, b, "1 3")
	finds(t, c, "2")
}

func TestAMasterIsNamedOnlyWhileNoAddressContradictsIt(t *testing.T) {
	t.Parallel()
	first, second, other := lab.StartRedis(t), lab.StartRedis(t), lab.StartRedis(t)
	var named atomic.Value
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	s := node(t, secret, Announcement{}).Search(Group{Name: "g", Addrs: []string{first.Addr, lab.Addr(t), second.Addr}}, Never)
	running.Go(func() { s.Run(t.Context(), func(master string, _ *failover.Sample) { named.Store(master) }) })
	names := func(when, want string) {
		t.Helper()
		lab.Eventually(t, fmt.Sprintf("%q to be named %s", want, when), func() error {
			if got := named.Load(); got != want {
				return fmt.Errorf("it names %v", got)
			}
			return nil
		})
	}
	second.Do("REPLICAOF", "localhost", first.Port)
	names("with a replica that knows it by another name", first.Addr)
	for when, follows := range map[string][]any{
		"beside another master":            {"NO", "ONE"},
		"beside the replica of another":    {other.Host, other.Port},
		"beside the replica of a dead one": {"127.0.0.1", lab.Port(t)},
	} {
		second.Do(append([]any{"REPLICAOF"}, follows...)...)
		names(when, "")
		second.Do("REPLICAOF", first.Host, first.Port)
		names("once all agree", first.Addr)
	}
}

func TestTheLeastACLForSentinelOverTLSIsEnough(t *testing.T) {
	t.Parallel()
	ca, port := lab.NewCA(t), lab.Port(t)
	served, client := ca.Issue("redis"), ca.Issue("regent")
	const commands = "+multi +slaveof +ping +exec +config|rewrite +role +info +client|setname +client|kill +script|kill "
	lab.StartRedis(t, lab.Config(fmt.Sprint("tls-port ", port), "tls-cert-file "+served.CertFile, "tls-key-file "+served.KeyFile, "tls-ca-cert-file "+ca.File,
		"user sentinel on >pw resetchannels &"+channel+" "+commands+"+subscribe +publish",
		"user mute on >pw resetchannels &"+channel+" "+commands+"+subscribe",
		"user deaf on >pw resetchannels &"+channel+" "+commands+"+publish"))
	as := func(user, password string) Group {
		return Group{Name: "g", Addrs: []string{fmt.Sprint("127.0.0.1:", port)}, Access: raftstore.Access{
			User: user, Password: password, TLS: true, TLSCAFile: ca.File, TLSCertFile: client.CertFile, TLSKeyFile: client.KeyFile,
		}}
	}
	a, b := seeker(t, secret, 1, as("sentinel", "pw")), seeker(t, secret, 2, as("sentinel", "pw"))
	finds(t, a, "2")
	finds(t, b, "1")
	mute, deaf, wrong := seeker(t, secret, 3, as("mute", "pw")), seeker(t, secret, 4, as("deaf", "pw")), seeker(t, secret, 5, as("sentinel", "other"))
	complains(t, mute, "allow the group's user PUBLISH")
	complains(t, deaf, "allow the group's user SUBSCRIBE")
	complains(t, wrong, "WRONGPASS")
}

func TestASearchOutlastsAMasterThatIsLateOrRestarts(t *testing.T) {
	t.Parallel()
	master := lab.StartRedis(t)
	master.Kill()
	a := seeker(t, secret, 1, at(master))
	complains(t, a, "connection refused")
	master.Start()
	finds(t, a, "")
	master.Restart()
	finds(t, seeker(t, secret, 2, at(master)), "1")
	finds(t, a, "2")
}

func TestAMemberSpeaksOnlyWhenAskedAndAtABoundedRate(t *testing.T) {
	t.Parallel()
	master := lab.StartRedis(t)
	member := node(t, secret, Announcement{Token: "m", Addr: "127.0.0.1:1", Cluster: "c"})
	line := func(a Announcement) string { a.Token, a.Addr = "x", "127.0.0.1:2"; return member.sealer.seal(a) }
	answering := func() int {
		member.mu.Lock()
		defer member.mu.Unlock()
		return len(member.answering)
	}
	for _, a := range []Announcement{{}, {Cluster: "other"}, {Cluster: "c", asks: true}} {
		if member.Hear(t.Context(), line(a), master.Addr, raftstore.Access{}); answering() > 0 {
			t.Fatalf("it answers %+v", a)
		}
	}
	const repeats = 2000
	question := line(Announcement{asks: true})
	for range repeats {
		member.Hear(t.Context(), question, master.Addr, raftstore.Access{})
	}
	lab.Eventually(t, "the answer", func() error {
		if answering() > 0 {
			return errors.New("it is under way")
		}
		return nil
	})
	if n := master.Calls("publish"); n == 0 || n > repeats/10 {
		t.Errorf("%d questions got %d answers", repeats, n)
	}
}

func TestOnlyHoldersOfTheSecretAreHeard(t *testing.T) {
	t.Parallel()
	long := Announcement{Token: Token("n/1"), Addr: strings.Repeat("a-long-label.", 19) + "domain:65535", Cluster: raftstore.NewClusterID()}
	local := Announcement{Token: "t", Addr: "127.0.0.2:1", MayLeave: true}
	for _, c := range []struct {
		sender, hearer string
		a              Announcement
		heard          bool
	}{
		{secret, secret, long, true}, {"old\nnew", "new\nold", local, true}, {"", "", local, true},
		{"old", "new", local, false}, {"", secret, local, false}, {"", "", long, false},
	} {
		line, hearer := node(t, c.sender, c.a).sealer.seal(c.a), node(t, c.hearer, Announcement{})
		if strings.Contains(line, ",") || strings.Contains(line, c.a.Addr) {
			t.Errorf("%q has a comma or an address", line)
		}
		for i := range len(line) - 1 { // The last character has spare bits.
			hearer.Hear(t.Context(), line[:i], "", raftstore.Access{})
			hearer.Hear(t.Context(), line[:i]+string(line[i]^1)+line[i+1:], "", raftstore.Access{})
		}
		if f := hearer.Findings(); len(f.Nodes) > 0 || !strings.Contains(fmt.Sprint(f.Problems), "different cluster secret") {
			t.Errorf("altered lines gave %+v", f)
		}
		hearer.Hear(t.Context(), line, "", raftstore.Access{})
		if got := hearer.Findings().Nodes; (len(got) == 1 && got[0] == c.a) != c.heard {
			t.Errorf("%+v: heard %+v", c, got)
		}
	}
}

func TestTheNodesRememberedAreBounded(t *testing.T) {
	t.Parallel()
	r := node(t, secret, Announcement{})
	for i := range 3 * maxNodes {
		r.Hear(t.Context(), r.sealer.seal(Announcement{Token: strconv.Itoa(i), Addr: fmt.Sprint("127.0.0.1:", i+1)}), "", raftstore.Access{})
	}
	if n := len(r.Findings().Nodes); n != maxNodes {
		t.Errorf("it remembers %d nodes", n)
	}
}

func TestSentinelsAndNodesShareTheChannel(t *testing.T) {
	t.Parallel()
	g, sentinels := lab.StartGroup(t, 0), lab.StartSentinels(t, 1)
	sentinel := sentinels.Nodes[0]
	sentinel.Do("SENTINEL", "MONITOR", "g", g.Master.Host, g.Master.Port, 1)
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	a := seeker(t, secret, 1, at(g.Master))
	// Sentinel has subscribed by its first hello, so it has had the announcement that follows that.
	var hello bool
	redislink.Listen(ctx, g.Master.Addr, raftstore.Access{}, lab.Patience, func() {}, func(h redislink.Hello) {
		if hello = hello || h.Sentinel == sentinel.Addr; hello && h.Announcement != "" {
			cancel()
		} else if h.Sentinel != "" && h.Sentinel != sentinel.Addr {
			t.Errorf("a node passes for the Sentinel %s", h.Sentinel)
		}
	})
	finds(t, a, "")
	if peers := fmt.Sprint(sentinel.Do("SENTINEL", "SENTINELS", "g")); !hello || peers != "[]" || len(a.Findings().Problems) > 0 {
		t.Errorf("Sentinel said hello: %t; it knows %s; the node has %+v", hello, peers, a.Findings())
	}
}

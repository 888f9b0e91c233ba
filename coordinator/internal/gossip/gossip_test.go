package gossip

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"regent/coordinator/internal/peer"
	"regent/failover"
	"regent/test/lab"
)

var (
	down    = failover.Verdict{Epoch: 3, Down: true}
	refused = failover.Verdict{Epoch: 1 << 40, Refused: true}
	none    failover.Verdict
)

// member is one node's gossip, with the verdicts that it has been told.
type member struct {
	*Gossip
	self peer.Node
	stop func()

	mu       sync.Mutex
	verdicts map[string]failover.Verdict
	reports  int
}

// startMember listens on port and sends its verdicts to peers. It takes "outsider/1" for no member.
func startMember(t *testing.T, self peer.Node, port int, peers ...peer.Node) *member {
	t.Helper()
	m := &member{self: self, verdicts: map[string]failover.Verdict{}}
	log, me := slog.New(slog.DiscardHandler), func() peer.Node { return self }
	endpoint, err := peer.Listen(peer.Config{Bind: "127.0.0.1", Port: port, Secret: t.Name(), Self: me, Met: func(peer.Greeting) {}, Logger: log})
	if err != nil {
		t.Fatal(err)
	}
	m.Gossip, err = Start(Config{
		Endpoint: endpoint, Self: me, Logger: log, Changed: func(peer.Node) {},
		Peers:  func() []peer.Node { return peers },
		Member: func(id string) bool { return id != "outsider/1" },
		Verdict: func(node, group string, v failover.Verdict) {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.reports++
			if m.verdicts[node+" "+group] = v; v == none {
				delete(m.verdicts, node+" "+group)
			}
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	endpoint.Start()
	m.stop = sync.OnceFunc(func() { m.Close(); endpoint.Close() })
	t.Cleanup(m.stop)
	return m
}

func newMember(t *testing.T, id, cluster string, boot uint64, peers ...peer.Node) *member {
	port := lab.Port(t)
	return startMember(t, peer.Node{ID: id, Cluster: cluster, Boot: boot, Addr: "127.0.0.1:" + strconv.Itoa(port)}, port, peers...)
}

func (m *member) holds(want map[string]failover.Verdict) func() error {
	return func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		if !maps.Equal(m.verdicts, want) {
			return fmt.Errorf("%d verdicts, want %d: %.200s", len(m.verdicts), len(want), fmt.Sprint(m.verdicts))
		}
		return nil
	}
}

func TestAThousandVerdictsArriveHoldAndEnd(t *testing.T) {
	t.Parallel()
	b := newMember(t, "b/1", "c", 1)
	a := newMember(t, "a/1", "c", 1, b.self)
	a.Join(b.self.Addr)
	want := map[string]failover.Verdict{}
	for i := range 1000 {
		group := fmt.Sprintf("a-group-with-a-long-name-%d", i)
		a.SetVerdict(group, down)
		want["a "+group] = down
	}
	lab.Eventually(t, "every verdict", b.holds(want))
	lab.Consistently(t, verdictLifetime+2*sweepEvery, "the verdicts to be confirmed", b.holds(want))
	b.mu.Lock()
	if b.reports != len(want) {
		t.Errorf("%d reports of %d verdicts", b.reports, len(want))
	}
	b.mu.Unlock()

	a.SetVerdict("a-group-with-a-long-name-1", refused)
	a.SetVerdict("a-group-with-a-long-name-2", none)
	want["a a-group-with-a-long-name-1"] = refused
	delete(want, "a a-group-with-a-long-name-2")
	lab.Eventually(t, "the change and the retraction", b.holds(want))
	a.stop()
	lab.Eventually(t, "the verdicts to expire", b.holds(nil))
}

func TestVerdictsThatWereLostAreRequested(t *testing.T) {
	t.Parallel()
	port := lab.Port(t)
	at := peer.Node{ID: "a/1", Cluster: "c", Boot: 1, Addr: "127.0.0.1:" + strconv.Itoa(port)}
	b := newMember(t, "b/1", "c", 1, at)
	a := startMember(t, at, port, b.self)
	a.SetVerdict("g", down)
	lab.Eventually(t, "UDP to be trusted, so that nothing goes over TCP", func() error {
		if a.Join(b.self.Addr); !a.answersUDP(b.self.Addr) {
			return errors.New("no answer yet")
		}
		return b.holds(map[string]failover.Verdict{"a g": down})()
	})
	b.inbox.mu.Lock()
	b.inbox.drop("a", b.inbox.senders["a"], func(received) bool { return true })
	b.inbox.mu.Unlock()
	lab.Eventually(t, "the verdict again", b.holds(map[string]failover.Verdict{"a g": down}))
}

func TestTheSumConfirmsOnlyWhatTheSenderHolds(t *testing.T) {
	t.Parallel()
	g := &Gossip{outbox: newOutbox()}
	got := map[string]failover.Verdict{}
	in := inbox{senders: map[string]*sender{}, report: func(_, group string, v failover.Verdict) { got[group] = v }}
	now, seq := time.Now(), uint64(0)
	// round passes on one message, and returns how many verdicts it had and whether more are then requested.
	round := func(age time.Duration) (int, bool) {
		seq++
		m := message{from: "a/1", seq: seq}
		m.verdicts, m.sum = g.outbox.take(age)
		in.receive(m, now)
		now = now.Add(repeatEvery)
		request, _ := in.sweep(now)
		return len(m.verdicts), slices.Equal(request, []string{"a/1"})
	}
	const lasting = int(2 * verdictLifetime / repeatEvery)

	g.SetVerdict("kept", down)
	g.SetVerdict("retracted", down)
	round(0)
	for range lasting {
		if sent, requested := round(0); sent > 0 || requested || got["kept"] != down || got["retracted"] != down {
			t.Fatalf("with no change, %d verdicts were sent, requested is %t, and the peer holds %v", sent, requested, got)
		}
	}

	g.SetVerdict("retracted", none)
	g.SetVerdict("new", refused)
	g.outbox.take(0) // This message is lost.
	if _, requested := round(0); !requested {
		t.Fatal("the loss went unnoticed")
	}
	if _, requested := round(everything); requested || !maps.Equal(got, map[string]failover.Verdict{"kept": down, "retracted": none, "new": refused}) {
		t.Fatalf("after the answer, requested is %t, and the peer holds %v", requested, got)
	}

	g.SetVerdict("new", none)
	g.outbox.take(0) // So is this one, and every request.
	for range lasting {
		round(0)
	}
	if got["new"] != none {
		t.Errorf("a verdict outlived its retraction: %v", got)
	}
}

func TestVerdictsGetThroughWhereOnlyTCPDoes(t *testing.T) {
	t.Parallel()
	port := lab.Port(t)
	tcpOnly := lab.StartProxy(t, "127.0.0.1:"+strconv.Itoa(port))
	b := startMember(t, peer.Node{ID: "b/1", Cluster: "c", Addr: tcpOnly.Addr}, port)
	newMember(t, "a/1", "c", 1, b.self).SetVerdict("g", down)
	lab.Eventually(t, "the verdict", b.holds(map[string]failover.Verdict{"a g": down}))
}

func TestOnlyMembersVerdictsCount(t *testing.T) {
	t.Parallel()
	b := newMember(t, "b/1", "c", 1)
	for _, m := range []*member{newMember(t, "outsider/1", "c", 1, b.self), newMember(t, "x/1", "other", 1, b.self), newMember(t, "a/1", "c", 1, b.self)} {
		m.SetVerdict("g", down)
	}
	only := b.holds(map[string]failover.Verdict{"a g": down})
	lab.Eventually(t, "the member's verdict", only)
	lab.Consistently(t, 2*repeatEvery, "no other", only)
}

func TestANodeThatRestartsElsewhereIsSeenThere(t *testing.T) {
	t.Parallel()
	b := newMember(t, "b/1", "c", 1)
	for boot := range uint64(2) {
		a := newMember(t, "a/1", "c", boot)
		lab.Eventually(t, "the node at its address", func() error {
			a.Join(b.self.Addr)
			if got := b.Alive()["a/1"]; got.Addr != a.self.Addr {
				return fmt.Errorf("%+v", got)
			}
			return nil
		})
		a.stop()
	}
}

func TestALatePacketNeverUndoesALaterOne(t *testing.T) {
	t.Parallel()
	var reports []failover.Verdict
	in := inbox{senders: map[string]*sender{}, report: func(_, _ string, v failover.Verdict) { reports = append(reports, v) }}
	now := time.Now()
	step := func(what string, boot, seq uint64, v failover.Verdict, want ...failover.Verdict) {
		t.Helper()
		in.receive(message{from: "a/1", boot: boot, seq: seq, verdicts: []groupVerdict{{"g", v}}}, now)
		if !slices.Equal(reports, want) {
			t.Errorf("%s: reported %v, want %v", what, reports, want)
		}
		reports = nil
	}
	step("a verdict", 5, 1, down, down)
	step("its repeat", 5, 2, down)
	step("a retraction", 5, 4, none, none)
	step("a packet that the retraction overtook", 5, 3, down)
	now = now.Add(2 * verdictLifetime)
	if _, again := in.sweep(now); again {
		t.Error("the retraction is kept for ever")
	}
	step("that packet, much later", 5, 3, down)
	step("a new verdict", 5, 9, down, down)
	step("the next run", 6, 1, refused, none, refused)
	step("the last run", 5, 10, down)
}

func TestPacketsAreSmallAndLoseNothing(t *testing.T) {
	t.Parallel()
	m := message{kind: kindVerdicts, cluster: "0123456789abcdef", from: "n1/0123456789abcdef", boot: 1 << 41, seq: 7, sum: 1 << 63}
	for i := range 1000 {
		m.verdicts = append(m.verdicts, groupVerdict{fmt.Sprintf("group-%04d", i), []failover.Verdict{down, refused, none}[i%3]})
	}
	packets := m.encode(packetSize)
	var joined message
	for _, packet := range packets {
		part, err := decodeMessage(packet)
		if err != nil || len(packet) > packetSize {
			t.Fatalf("a packet of %d bytes: %v", len(packet), err)
		}
		part.verdicts = append(joined.verdicts, part.verdicts...)
		joined = part
		if _, err := decodeMessage(packet[:len(packet)-1]); err == nil {
			t.Error("a cut packet was accepted")
		}
	}
	if !reflect.DeepEqual(joined, m) || len(packets) > 15 {
		t.Errorf("%d packets gave back %d verdicts", len(packets), len(joined.verdicts))
	}
}

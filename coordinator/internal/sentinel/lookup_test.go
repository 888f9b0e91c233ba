package sentinel

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestUnreadableReplicasAreFlaggedForEveryClient(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	w := p.dial()
	fit := w.Do("SENTINEL REPLICAS cache").Items[0].Fields()
	if _, marked := fit["s-down-time"]; marked || fit["flags"] != "slave" || fit["ip"] != "::1" || fit["name"] != "[::1]:7002" {
		t.Fatalf("a readable replica is %v", fit)
	}
	for _, why := range []string{"lagging", "syncing", "loading", "drained", "cut-off", "down", "quarantined"} {
		g := cacheGroup()
		g.Instances[1].Readable, g.Instances[1].Unreadable = false, why
		p.View.SetGroup(g)
		if r := w.Do("SENTINEL SLAVES cache").Items[0].Fields(); r["flags"] != "s_down,slave" || r["s-down-time"] == "" {
			t.Errorf("a replica that is %s is %v", why, r)
		}
	}
	g := cacheGroup()
	g.Instances[1].Unannounced = true
	p.View.SetGroup(g)
	w.Expect("SENTINEL REPLICAS cache", "*[]")
}

func TestMasterFlagsFollowTheFailover(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	w := p.dial()
	g := cacheGroup()
	g.DownSince, g.Instances[0].State, g.Failover = time.Now(), "down", &api.Failover{Phase: "park"}
	p.View.SetGroup(g)
	if got := w.Do("SENTINEL PRIMARY cache").Fields()["flags"]; got != "s_down,o_down,master,disconnected,failover_in_progress" {
		t.Errorf("a failed master has the flags %s", got)
	}
	if got := w.Do("INFO sentinel").Text; !strings.Contains(got, "master0:name=cache,status=odown,address=127.0.0.1:7001,slaves=1,sentinels=2\r\n") {
		t.Errorf("INFO is %s", got)
	}
	for _, f := range []api.Failover{{Phase: "prepare"}, {Phase: "repoint", Epoch: g.Epoch}} {
		g = cacheGroup()
		g.Failover = &f
		p.View.SetGroup(g)
		if got := w.Do("SENTINEL PRIMARIES").Items[0].Fields()["flags"]; got != "master" {
			t.Errorf("in the phase %s, a master that takes writes has the flags %s", f.Phase, got)
		}
	}
}

func TestPeersAndQuorum(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	w := p.dial()
	w.Expect("SENTINEL CKQUORUM cache", "+OK 2 usable Sentinels.")
	p.View.SetCluster(threeNodes(false))
	w.Expect("SENTINEL CKQUORUM cache", "-NOQUORUM 1 usable Sentinels.")
	peers := w.Do("SENTINEL SENTINELS cache").Items
	if len(peers) != 1 || peers[0].Fields()["port"] != "8002" || peers[0].Fields()["flags"] != "s_down,sentinel,disconnected" {
		t.Fatalf("got %v, want only n2, down", peers)
	}
}

func TestOutOfTouchNodeRefusesOnlyLookUps(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	subscriber, idle := p.subscriber(), p.dial()
	idle.Expect("PING", "+PONG")
	p.View.SetCluster(api.Cluster{Node: "n1"})
	p.View.SetInTouchUntil(time.Time{})
	subscriber.ExpectClosed()
	for _, w := range []*lab.Wire{idle, p.dial()} {
		for command, want := range map[string]string{
			"PING": "+PONG", "AUTH default any": "+OK", "HELLO 2": "*[$server", "INFO": "$# Server", "ROLE": "*[$sentinel *[$cache]]",
			"CLIENT SETNAME probe": "+OK", "COMMAND COUNT": ":", "SENTINEL MYID": "$",
			"SENTINEL CKQUORUM cache": "-NOQUORUM", "SENTINEL CKQUORUM unheard-of": "-NOQUORUM",
		} {
			w.Expect(command, want)
		}
	}
	for _, lookUp := range []string{
		"SENTINEL GET-MASTER-ADDR-BY-NAME cache", "SENTINEL MASTER unheard-of", "SENTINEL MASTERS", "SENTINEL REPLICAS cache",
		"SENTINEL SENTINELS cache", "SUBSCRIBE +switch-master", "PSUBSCRIBE *",
	} {
		w := p.dial()
		w.Send("PING\r\n" + lookUp + "\r\nPING\r\n")
		expectNext(t, w, "+PONG")
		if begun, err := w.TryNext(); begun.Kind != '$' || !errors.Is(err, io.EOF) {
			t.Errorf("%s got %v, %v; want the start of a reply, and then the end", lookUp, begun, err)
		}
	}

	p.View.SetInTouchUntil(time.Now().Add(time.Hour))
	idle.Expect("SENTINEL GET-PRIMARY-ADDR-BY-NAME cache", masterReply)
}

func TestNodeThatIsCatchingUpHoldsAClientForAMoment(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	witness := p.subscriber()
	lab.Eventually(t, "a client that came early to be served", func() error {
		p.View.SetInTouchUntil(time.Time{})
		witness.ExpectClosed()
		early := p.dial()
		early.Send("SENTINEL GET-MASTER-ADDR-BY-NAME cache\r\n")
		_ = early.SetReadDeadline(time.Now().Add(catchUpGrace / 10))
		_, held := early.Read(make([]byte, 1))
		p.View.SetInTouchUntil(time.Now().Add(time.Hour))
		witness = p.subscriber()
		if !errors.Is(held, os.ErrDeadlineExceeded) {
			return fmt.Errorf("it was not held: %w", held)
		}
		_, err := early.TryNext()
		return err
	})
}

func expectOnlyCacheAnswered(t *testing.T, p *port, doubted string) {
	t.Helper()
	for _, query := range []string{"GET-MASTER-ADDR-BY-NAME", "MASTER", "REPLICAS", "SENTINELS"} {
		w := p.dial()
		w.Send("SENTINEL GET-MASTER-ADDR-BY-NAME cache\r\nSENTINEL " + query + " " + doubted + "\r\nPING\r\n")
		expectNext(t, w, masterReply)
		w.ExpectClosed()
	}
	w := p.dial()
	if masters := w.Do("SENTINEL MASTERS").Items; len(masters) != 1 || masters[0].Fields()["name"] != "cache" {
		t.Fatalf("got %v, want only cache", masters)
	}
	if info := w.Do("INFO").Text; strings.Contains(info, doubted) {
		t.Fatalf("INFO names the master of %s: %s", doubted, info)
	}
}

func expectSubscriberStays(t *testing.T, w *lab.Wire) {
	lab.Consistently(t, 3*sweepEvery, "the subscriber stays", func() error {
		w.Send("PING\r\n")
		_, err := w.TryNext()
		return err
	})
}

func TestUnverifiedGroupLeavesThePortToTheOthers(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	subscriber := p.subscriber()
	restored := cacheGroup()
	restored.Name, restored.Unverified = "restored", true
	p.View.SetGroup(restored)
	expectOnlyCacheAnswered(t, p, "restored")
	expectSubscriberStays(t, subscriber)
}

func TestOutOfTouchNodeAnswersWhatItVouchesFor(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	subscriber := p.subscriber()
	vouched, doubted := cacheGroup(), cacheGroup()
	vouched.VouchedUntil, doubted.Name = time.Now().Add(time.Hour), "doubted"
	p.View.SetGroup(vouched)
	p.View.SetGroup(doubted)
	p.View.SetInTouchUntil(time.Time{})
	subscriber.ExpectClosed()
	expectOnlyCacheAnswered(t, p, "doubted")
	expectOnlyCacheAnswered(t, p, "never-heard-of")
	expectSubscriberStays(t, p.subscriber())
}

func TestLongPipelineIsAnsweredInOrder(t *testing.T) {
	t.Parallel()
	w := start(t, Options{}).dial()
	var pipeline strings.Builder
	for i := range 3000 {
		pipeline.WriteString(lab.Encode("PING", fmt.Sprint(i)) + "\r\nSENTINEL get-master-addr-by-name cache\n")
	}
	go w.Send(pipeline.String())
	for i := range 3000 {
		expectNext(t, w, fmt.Sprint("$", i))
		expectNext(t, w, masterReply)
	}
}

func BenchmarkLookup(b *testing.B) {
	s := &server{Options: withCache(b, Options{}), commands: commands()}
	socket := &recorder{Conn: start(b, Options{}).dial()}
	c := newConn(b.Context(), s, socket)
	request := []byte(lab.Encode("SENTINEL", "get-master-addr-by-name", "cache"))
	b.ReportAllocs()
	for b.Loop() {
		socket.written.Reset()
		c.runAll(request)
	}
}

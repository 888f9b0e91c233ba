package redislink

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

var probe = failover.Job{Ping: true, Info: true, Thorough: true}

func newLink(t *testing.T, addr string, access raftstore.Access) *Link {
	l := &Link{Addr: addr, Access: access, Timeout: lab.Patience, Sent: func() {}, Heard: func() {}}
	t.Cleanup(l.Close)
	return l
}

// sampleOf probes a server that must answer.
func sampleOf(t *testing.T, l *Link) *failover.Sample {
	t.Helper()
	reply := l.Visit(t.Context(), probe, nil)
	if reply.Status != failover.Answered || reply.Sample == nil {
		t.Fatalf("%s replied %+v", l.Addr, reply)
	}
	return reply.Sample
}

// attempts is how often a server was sent a command, whether or not it ran it.
func attempts(r *lab.Redis, command string) int64 {
	_, stats, _ := strings.Cut(r.Client.Info(context.Background(), "commandstats").Val(), "cmdstat_"+command+":")
	stats, _, _ = strings.Cut(stats, "\r")
	return number(subfield(stats, "calls")) + number(subfield(stats, "rejected_calls"))
}

func TestWhatEachFailureProves(t *testing.T) {
	t.Parallel()
	server := func(options ...lab.RedisOption) func(*testing.T) string {
		return func(t *testing.T) string { return lab.StartRedis(t, options...).Addr }
	}
	for name, c := range map[string]struct {
		start  func(*testing.T) string
		access raftstore.Access
		status failover.Status
		detail string
	}{
		"nothing listens":   {start: func(t *testing.T) string { return lab.Addr(t) }, status: failover.Refused, detail: "refused"},
		"no password":       {start: server(lab.Password("sesame")), status: failover.Denied, detail: "NOAUTH"},
		"a wrong password":  {server(lab.Password("sesame")), raftstore.Access{Password: "guess"}, failover.Denied, "WRONGPASS"},
		"no password file":  {server(), raftstore.Access{PasswordFile: "/nonexistent/password"}, failover.Denied, "/nonexistent/password"},
		"no CA file":        {server(), raftstore.Access{TLS: true, TLSCAFile: "/nonexistent/ca"}, failover.Denied, "/nonexistent/ca"},
		"INFO is denied":    {server(lab.Config("user u on >p +ping")), raftstore.Access{User: "u", Password: "p"}, failover.Denied, "NOPERM"},
		"PING is denied":    {server(lab.Config("user u on >p +info")), raftstore.Access{User: "u", Password: "p"}, failover.Answered, ""},
		"no free slot":      {start: server(lab.Config("maxclients 1")), status: failover.Denied, detail: "max number of clients"},
		"a Sentinel":        {start: func(t *testing.T) string { return lab.StartSentinels(t, 1).Addrs()[0] }, status: failover.Denied, detail: "it is a Sentinel"},
		"connections reset": {start: func(t *testing.T) string { return lab.StartProxy(t, lab.Addr(t)).Addr }, status: failover.Silent, detail: "failed"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reply := newLink(t, c.start(t), c.access).Visit(t.Context(), probe, nil)
			if reply.Status != c.status || !strings.Contains(reply.Detail, c.detail) {
				t.Errorf("got %+v, want status %d and %q", reply, c.status, c.detail)
			}
		})
	}
}

func TestBusyServerIsToldFromASilentOne(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config("lua-time-limit 10"))
	connected := newLink(t, r.Addr, raftstore.Access{})
	sampleOf(t, connected)
	lab.DialWire(t, r.Addr).Send(lab.Encode("EVAL", "while true do end", "0"))
	for _, l := range []*Link{connected, newLink(t, r.Addr, raftstore.Access{})} {
		lab.Eventually(t, "BUSY", func() error {
			if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Busy {
				return fmt.Errorf("got %+v", reply)
			}
			return nil
		})
	}
	r.Do("SCRIPT", "KILL")
}

// By default go-redis ignores a context's deadline, and waits 5 s for each of four tries.
func TestHungServerCostsOneTimeOutAndOneDial(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	before := r.Info().Int("total_connections_received")
	r.Freeze()
	l := newLink(t, r.Addr, raftstore.Access{})
	l.Timeout = 200 * time.Millisecond
	if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Silent || reply.Detail != "no answer" {
		t.Errorf("got %+v", reply)
	}
	r.Thaw()
	r.Do("PING")
	if dials := r.Info().Int("total_connections_received") - before; dials > 1 {
		t.Errorf("there were %d dials", dials)
	}
}

func TestContextEndsAReadFromAHungServer(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	r.Freeze()
	client, l := Client(r.Addr, raftstore.Access{}, 0, time.Hour), newLink(t, r.Addr, raftstore.Access{})
	defer client.Close()
	l.Timeout = time.Hour
	for name, answered := range map[string]func(context.Context) bool{
		"Client": func(ctx context.Context) bool { return client.Ping(ctx).Err() == nil },
		"Link":   func(ctx context.Context) bool { return l.Visit(ctx, probe, nil).Status == failover.Answered },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		result := make(chan bool, 1)
		go func() { result <- answered(ctx) }()
		select {
		case got := <-result:
			if got {
				t.Errorf("%s got an answer from a frozen server", name)
			}
		case <-time.After(lab.Patience):
			t.Fatalf("%s outlived its context", name)
		}
		cancel()
	}
}

// After a few failed dials, go-redis by default returns the last error for a second without dialling.
func TestEachVisitSeesTheServerAsItIsNow(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	l := newLink(t, r.Addr, raftstore.Access{})
	first := sampleOf(t, l).RunID

	r.Do("CLIENT", "KILL", "TYPE", "normal")
	if again := sampleOf(t, l).RunID; again != first {
		t.Errorf("the run id went from %s to %s with a closed socket", first, again)
	}
	r.Kill()
	for range 20 {
		if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Refused {
			t.Fatalf("a dead server gave %+v", reply)
		}
	}
	r.Start()
	// Even a bare ping must bring the news of a restart.
	if reply := l.Visit(t.Context(), failover.Job{Ping: true}, nil); reply.Sample == nil || reply.Sample.RunID == first {
		t.Errorf("a restarted server gave %+v", reply)
	}
}

func TestProbeSendsNothingExtra(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Password("sesame"))
	r.Do("CONFIG", "RESETSTAT")
	access := raftstore.Access{Password: "sesame"}
	sampleOf(t, newLink(t, r.Addr, access))
	client := Client(r.Addr, access, 0, lab.Patience)
	defer client.Close()
	if err := client.Ping(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}

	seen := map[string]bool{}
	for line := range strings.Lines(r.Client.Info(t.Context(), "everything").Val()) {
		if name, _, _ := strings.Cut(line, ":"); strings.HasPrefix(name, "cmdstat_") || strings.HasPrefix(name, "errorstat_") {
			name, _, _ = strings.Cut(name, "|")
			seen[name] = true
		}
	}
	want := []string{"cmdstat_config", "cmdstat_hello", "cmdstat_info", "cmdstat_ping"}
	if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, want) {
		t.Errorf("the server counts %v, want %v", got, want)
	}
}

func TestListenReturnsWhenTheServerDies(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	hellos, listened, connected := make(chan Hello, 1), make(chan bool, 1), make(chan bool, 1)
	go func() {
		listened <- Listen(t.Context(), r.Addr, raftstore.Access{}, lab.Patience, func() { connected <- true }, func(h Hello) { hellos <- h })
	}()
	lab.Eventually(t, "the subscription", func() error { return r.Has("pubsub_channels", "1") })
	want := Hello{Sentinel: "127.0.0.1:26379", Master: "127.0.0.1:6379", Epoch: 7}
	lab.Eventually(t, "the hello", func() error {
		r.Do("PUBLISH", "__sentinel__:hello", "127.0.0.1,26379,id,9,cache,127.0.0.1,6379,7")
		select {
		case got := <-hellos:
			if got != want {
				t.Fatalf("heard %+v, want %+v", got, want)
			}
			return nil
		case <-time.After(time.Second):
			return fmt.Errorf("none came")
		}
	})
	if len(connected) == 0 {
		t.Error("Listen hears, and has not said that it is connected")
	}
	r.Kill()
	for {
		select {
		case <-hellos:
		case ok := <-listened:
			if !ok {
				t.Error("Listen says that it never got as far as listening")
			}
			return
		case <-time.After(lab.Patience):
			t.Fatal("Listen did not notice")
		}
	}
}

package redislink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

func TestMain(m *testing.M) {
	lab.NoDNS()
	m.Run()
}

// answer is what a test's resolver says of every name.
type answer struct {
	ips  [][4]byte
	code dnsmessage.RCode
	hang bool
}

// resolveTo has every name resolve to what address holds, or to nothing while that is nil.
func resolveTo(t *testing.T, address *atomic.Pointer[[4]byte]) {
	resolveWith(t, func() answer {
		if ip := address.Load(); ip != nil {
			return answer{ips: [][4]byte{*ip}}
		}
		return answer{code: dnsmessage.RCodeNameError}
	})
}

// resolveWith starts a resolver and forgets every name. Both belong to the whole process, so the test must not be parallel.
func resolveWith(t *testing.T, next func() answer) {
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	names.mu.Lock()
	clear(names.entries)
	names.mu.Unlock()
	usual := net.DefaultResolver
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.DialUDP("udp", nil, server.LocalAddr().(*net.UDPAddr))
	}}
	t.Cleanup(func() {
		net.DefaultResolver = usual
		server.Close()
	})
	go func() {
		for buffer := make([]byte, 1500); ; {
			n, from, err := server.ReadFrom(buffer)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buffer[:n]) != nil {
				return
			}
			a, q := next(), m.Questions[0]
			m.Response, m.Authoritative, m.RCode = true, true, a.code
			for _, ip := range a.ips {
				if q.Type == dnsmessage.TypeA {
					m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: ip}})
				}
			}
			if packet, err := m.Pack(); err == nil && !a.hang {
				_, _ = server.WriteTo(packet, from)
			}
		}
	}()
}

// changingResolver returns a function that sets what a new resolver answers.
func changingResolver(t *testing.T, first answer) func(answer) {
	var present atomic.Value
	present.Store(first)
	resolveWith(t, func() answer { return present.Load().(answer) })
	return func(a answer) { present.Store(a) }
}

var (
	loopback = answer{ips: [][4]byte{{127, 0, 0, 1}}}
	outages  = map[string]answer{
		"no such host": {code: dnsmessage.RCodeNameError}, "no address": {},
		"a failure": {code: dnsmessage.RCodeServerFailure}, "no answer": {hang: true},
	}
)

func TestNameIsResolvedAtEachDial(t *testing.T) {
	var address atomic.Pointer[[4]byte]
	resolveTo(t, &address)
	port := lab.Port(t)
	l := newLink(t, fmt.Sprint("cache.test:", port), raftstore.Access{})
	if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Silent || reply.Detail != "its name does not resolve" {
		t.Errorf("with no address, got %+v", reply)
	}
	for _, ip := range [][4]byte{{127, 0, 0, 2}, {127, 0, 0, 3}} {
		r := lab.StartRedis(t, lab.OnPort(port), lab.OnHost(lab.Host{IP: net.IP(ip[:]).String()}))
		address.Store(&ip)
		if s := sampleOf(t, l); s.Remote != r.Addr {
			t.Errorf("the link reached %s, want %s", s.Remote, r.Addr)
		}
		r.Kill()
	}
}

func TestLastKnownAddressIsDialledWhileTheNameDoesNotResolve(t *testing.T) {
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			set := changingResolver(t, loopback)
			r := lab.StartRedis(t)
			addr := fmt.Sprint("cache.test:", r.Port)
			l := newLink(t, addr, raftstore.Access{})
			sampleOf(t, l)

			set(outage)
			r.Do("CLIENT", "KILL", "TYPE", "normal")
			for range 2 {
				if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Answered {
					t.Fatalf("got %+v", reply)
				}
			}
			// A slow resolver's last answer counts as present for a moment.
			lab.Eventually(t, "the resolver to be reported", func() error {
				if l.Close(); l.Visit(t.Context(), probe, nil).Unresolved == "" {
					return errors.New("it is not")
				}
				return nil
			})
			client := Client(addr, raftstore.Access{}, 0, lab.Patience)
			defer client.Close()
			if err := client.Ping(t.Context()).Err(); err != nil || !responds(t.Context(), addr, raftstore.Access{}, lab.Patience) || !AwaitPort(t.Context(), addr, time.Millisecond) {
				t.Errorf("a client (%v), Redial or AwaitPort does not reach it", err)
			}
			listened := make(chan bool)
			go func() {
				listened <- Listen(t.Context(), addr, raftstore.Access{}, lab.Patience, func() {}, func(Hello) {})
			}()
			lab.Eventually(t, "Listen", func() error { return r.Has("pubsub_channels", "1") })

			r.Kill()
			<-listened
			if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Silent || reply.Unresolved == "" {
				t.Errorf("a refusal at an address that may be stale gave %+v", reply)
			}
			r.Start()
			vanished := name == "no such host" || name == "no address"
			if reply := l.Visit(t.Context(), probe, nil); (reply.Status == failover.Silent) != vanished {
				t.Errorf("another process at the address gave %+v", reply)
			}
		})
	}
}

func TestNameThatNeverResolved(t *testing.T) {
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			changingResolver(t, outage)
			l := newLink(t, "cache.test:1", raftstore.Access{})
			want := failover.Silent
			if outage.hang || outage.code == dnsmessage.RCodeServerFailure {
				want = failover.Local
			}
			if outage.hang {
				l.Timeout = 100 * time.Millisecond
			}
			l.Sent = func() {
				names.mu.Lock()
				defer names.mu.Unlock()
				if n := names.entries["cache.test"]; n == nil || n.pending != nil && !n.slow {
					t.Error("the wait for the resolver counts as the server's silence")
				}
			}
			if reply := l.Visit(t.Context(), probe, nil); reply.Status != want || reply.Unresolved == "" {
				t.Errorf("got %+v, want the status %d", reply, want)
			}
		})
	}
}

func TestLinkFollowsANameThatResolvesAgain(t *testing.T) {
	set := changingResolver(t, loopback)
	old := lab.StartRedis(t)
	moved := lab.StartRedis(t, lab.OnPort(old.Port), lab.OnHost(lab.Host{IP: "127.0.0.2"}))
	l := newLink(t, fmt.Sprint("cache.test:", old.Port), raftstore.Access{})
	sampleOf(t, l)
	set(outages["a failure"])
	l.Close()
	sampleOf(t, l)
	// Nothing listens at the first address.
	set(answer{ips: [][4]byte{{127, 0, 0, 3}, {127, 0, 0, 2}}})
	lab.Eventually(t, "the new address", func() error {
		if reply := l.Visit(t.Context(), probe, nil); reply.Unresolved != "" || reply.Sample == nil || reply.Sample.Remote != moved.Addr {
			return fmt.Errorf("got %+v", reply)
		}
		return nil
	})
	moved.Kill()
	if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Refused {
		t.Errorf("a refusal at every address gave %+v", reply)
	}
}

func TestCertificateIsCheckedAgainstTheNameAtALastKnownAddress(t *testing.T) {
	set := changingResolver(t, loopback)
	ca := lab.NewCA(t)
	certificate, port := ca.Issue("server"), lab.Port(t)
	lab.StartRedis(t, lab.Config(fmt.Sprint("tls-port ", port), "tls-cert-file "+certificate.CertFile, "tls-key-file "+certificate.KeyFile, "tls-auth-clients no"))
	// The certificate is for localhost and 127.0.0.1.
	for _, resolver := range []answer{loopback, outages["a failure"]} {
		set(resolver)
		for serverName, want := range map[string]failover.Status{"": failover.Denied, "localhost": failover.Answered} {
			access := raftstore.Access{TLS: true, TLSCAFile: ca.File, TLSServerName: serverName}
			if reply := Inspect(t.Context(), fmt.Sprint("cache.test:", port), access, lab.Patience); reply.Status != want {
				t.Errorf("as %q, got %+v", serverName, reply)
			}
		}
	}
}

package redislink

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

// resolveTo has every name resolve to what address holds, or to nothing while that is nil. The resolver
// belongs to the whole process, so the test must not be parallel.
func resolveTo(t *testing.T, address *atomic.Pointer[[4]byte]) {
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	usual := net.DefaultResolver
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp", server.LocalAddr().String())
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
			m.Response, m.Authoritative = true, true
			if ip, q := address.Load(), m.Questions[0]; ip == nil {
				m.RCode = dnsmessage.RCodeNameError
			} else if q.Type == dnsmessage.TypeA {
				m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: *ip}}}
			}
			if packet, err := m.Pack(); err == nil {
				_, _ = server.WriteTo(packet, from)
			}
		}
	}()
}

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

package sentinel

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestEventsReachChannelsAndPatterns(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	p.publish("+sdown", "before anyone subscribed")
	w := p.dial()
	w.Expect("SUBSCRIBE +sdown", "*[$subscribe $+sdown :1]")
	w.Expect("PSUBSCRIBE [-+]sdown", "*[$psubscribe $[-+]sdown :2]")
	p.publish("+sdown", "")
	p.publish("+odown", "not asked for")
	p.publish("+sdown", "one")
	p.publish("-sdown", "two")
	expectNext(t, w, "*[$message $+sdown $one]")
	expectNext(t, w, "*[$pmessage $[-+]sdown $+sdown $one]")
	expectNext(t, w, "*[$pmessage $[-+]sdown $-sdown $two]")

	w.Expect("PUNSUBSCRIBE", "*[$punsubscribe $[-+]sdown :1]")
	w.Expect("UNSUBSCRIBE", "*[$unsubscribe $+sdown :0]")
	p.publish("+sdown", "while away")
	w.Expect("SUBSCRIBE +sdown", "*[$subscribe $+sdown :1]")
	p.publish("+sdown", "three")
	expectNext(t, w, "*[$message $+sdown $three]")
}

func TestRESP3InterleavesEventsWithReplies(t *testing.T) {
	t.Parallel()
	const count = 500
	p := start(t, Options{})
	w := p.dial()
	w.Expect("HELLO 3", "%")
	w.Expect("SUBSCRIBE +set", ">[$subscribe $+set :1]")
	go func() {
		for i := range count {
			w.Send("SENTINEL GET-MASTER-ADDR-BY-NAME cache\r\n")
			p.publish("+set", fmt.Sprint(i))
		}
	}()
	events := 0
	for range 2 * count {
		if got := w.Next().String(); got == fmt.Sprintf(">[$message $+set $%d]", events) {
			events++
		} else if got != masterReply {
			t.Fatalf("got %s after %d events", got, events)
		}
	}
	if events != count {
		t.Fatalf("got %d events, want %d", events, count)
	}
}

func TestSubscriptionsAreCapped(t *testing.T) {
	t.Parallel()
	w := start(t, Options{}).dial()
	w.Expect("PSUBSCRIBE "+strings.Repeat("*", maxChannelBytes+1), "-ERR a connection may have")
	for i := range maxSubscriptions {
		w.Expect(fmt.Sprint("SUBSCRIBE ", i), "*[$subscribe")
	}
	w.Expect("SUBSCRIBE 0", "*[$subscribe")
	w.Expect("SUBSCRIBE more", "-ERR a connection may have")
}

func TestStalledSubscriberHoldsUpNobody(t *testing.T) {
	t.Parallel()
	p := start(t, Options{patience: time.Hour})
	stalled, keen := p.dial(), p.subscriber()
	stalled.Expect("SUBSCRIBE flood", "*[$subscribe")
	megabyte := strings.Repeat("x", 1<<20)
	for i := range 24 { // More than the sockets can buffer.
		p.publish("flood", megabyte)
		p.publish("+switch-master", fmt.Sprint(i))
		expectNext(t, keen, fmt.Sprintf("*[$message $+switch-master $%d]", i))
	}
}

func TestSubscriberThatMissedEventsIsDropped(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	w := p.subscriber()
	p.View.Events.Publish(make([]api.Event, 1<<15+1)...)
	w.ExpectClosed()
}

func TestManySubscribersAllHear(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	p.announceTo(p.subscribers(1000))
}

func (p *port) subscribers(n int) []*lab.Wire {
	all := make([]*lab.Wire, n)
	for i := range all {
		all[i] = p.subscriber()
	}
	return all
}

func (p *port) announceTo(subscribers []*lab.Wire) {
	p.publish("+switch-master", "cache 127.0.0.1 7001 ::1 7002")
	for _, w := range subscribers {
		expectNext(p.t, w, "*[$message $+switch-master $cache 127.0.0.1 7001 ::1 7002]")
	}
}

// BenchmarkFiveThousandSubscribers times one announcement until the last client has read it. The memory
// figure includes the clients, which run in this process and take over 4 KiB each.
func BenchmarkFiveThousandSubscribers(b *testing.B) {
	inUse := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapInuse + m.StackInuse)
	}
	p, before := start(b, Options{}), inUse()
	subscribers := p.subscribers(5000)
	for b.Loop() {
		p.announceTo(subscribers)
	}
	b.ReportMetric((inUse()-before)/5000, "B/subscriber")
	runtime.KeepAlive(subscribers)
}

package lab_test

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"regent/test/lab"
)

func TestProxyTellsPeersApart(t *testing.T) {
	t.Parallel()
	for name, inject := range map[string]func(*lab.Proxy, ...lab.Peer){
		"cut": (*lab.Proxy).Cut, "black hole": (*lab.Proxy).BlackHole, "stall": (*lab.Proxy).Stall,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := lab.StartGroup(t, 2, lab.Proxied())
			behind, ahead := g.Replicas[0], g.Replicas[1]
			inject(g.Master.Proxy, behind)
			g.Master.Fill(5)
			ahead.CatchUp(g.Master)
			bystander := lab.NewClient(t, g.Master.Addr, "")
			lab.Consistently(t, 1200*time.Millisecond, "the fault, through a redial", func() error {
				if n := behind.Keys(); n != 0 {
					return fmt.Errorf("%d keys got through", n)
				}
				return bystander.Ping(t.Context()).Err()
			})
			g.Master.Proxy.Heal()
			behind.CatchUp(g.Master)
		})
	}
}

func TestProxyHidesADeathOnlyInABlackHole(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Proxied())
	conn, err := lab.Dial(r.Addr, 200*time.Millisecond)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	r.Proxy.BlackHole()
	r.Kill()
	if _, err := conn.Do("PING"); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("PING into a black hole: %v, want a time-out", err)
	}
	r.Proxy.Heal()
	lab.Eventually(t, "dials to be refused", func() error {
		if _, err := lab.Dial(r.Addr, time.Second); !errors.Is(err, syscall.ECONNREFUSED) {
			return fmt.Errorf("got %s", fmt.Sprint(err))
		}
		return nil
	})
	r.Start()
	r.Proxy.Delay(50 * time.Millisecond)
	start := time.Now()
	if err := lab.NewClient(t, r.Addr, "").Ping(t.Context()).Err(); err != nil || time.Since(start) < 100*time.Millisecond {
		t.Errorf("a delayed PING took %s: %v", time.Since(start), err)
	}
}

func TestResetHostTellsOnlyThoseWhoSend(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Proxied())
	wire := lab.DialWire(t, r.Addr)
	wire.Expect("PING", "+PONG")
	r.ResetHost()
	lab.DialWire(t, r.Addr).Expect("PING", "+PONG")
	conn := lab.NewConn(wire.Conn, 200*time.Millisecond)
	if _, err := conn.Receive(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a read on an old connection: %v, want a time-out", err)
	}
	conn.Timeout = lab.Patience
	if _, err := conn.Do("PING"); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("PING on an old connection: %v, want a reset", err)
	}
}

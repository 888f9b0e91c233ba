package redislink

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

func TestPanicCostsOnlyTheConnection(t *testing.T) {
	var logged strings.Builder
	defer log.Store(log.Swap(slog.New(slog.NewTextHandler(&logged, nil))))
	r := lab.StartRedis(t)
	l := newLink(t, r.Addr, raftstore.Access{})
	reply := l.Visit(t.Context(), failover.Job{Fence: true}, &Fence{Prove: func() error { panic(secret) }})
	if reply.Status != failover.Local || l.conn != nil {
		t.Errorf("got %+v, and the connection is %v", reply, l.conn)
	}
	sampleOf(t, l)

	ended := make(chan bool, 1)
	go func() { ended <- Listen(t.Context(), r.Addr, raftstore.Access{}, lab.Patience, func() {}, nil) }()
	lab.Eventually(t, "Listen to end", func() error {
		if r.Do("PUBLISH", "__sentinel__:hello", "127.0.0.1,26379,id,9,cache,127.0.0.1,6379,7"); len(ended) == 0 {
			return errors.New("it goes on")
		}
		return r.Has("pubsub_channels", "0")
	})
	<-ended
	if text := logged.String(); strings.Count(text, "server="+r.Addr) != 2 || !strings.Contains(text, "raiseFence") || strings.Contains(strings.ToLower(text), leak) {
		t.Errorf("the log has %s", text)
	}
}

// The limit on descriptors is the whole process's, so the test must not be parallel.
func TestRunningOutOfDescriptorsSaysNothingOfTheServer(t *testing.T) {
	r := lab.StartRedis(t)
	file := lab.Replace(t, t.TempDir()+"/file", "")
	var usual syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: usual.Max}); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual) }()
	for _, access := range []raftstore.Access{{}, {PasswordFile: file}, {TLS: true, TLSCAFile: file}} {
		if reply := Inspect(t.Context(), r.Addr, access, lab.Patience); reply.Status != failover.Local || !strings.Contains(reply.Detail, "too many open files") {
			t.Errorf("with %+v, got %+v", access, reply)
		}
		if responds(t.Context(), r.Addr, access, lab.Patience) {
			t.Errorf("with %+v, Redial would give up a working connection", access)
		}
	}
}

func TestEveryShortageIsLocal(t *testing.T) {
	t.Parallel()
	for errno, want := range map[syscall.Errno]failover.Status{
		syscall.ENFILE: failover.Local, syscall.ENOBUFS: failover.Local, syscall.ENOMEM: failover.Local, syscall.EADDRNOTAVAIL: failover.Local,
		syscall.EAGAIN: failover.Local, syscall.EHOSTUNREACH: failover.Silent, syscall.ENETUNREACH: failover.Silent, syscall.EPERM: failover.Silent,
	} {
		err := fmt.Errorf("wrapped: %w", &net.OpError{Op: "dial", Err: os.NewSyscallError("connect", errno)})
		if got := classify(err, raftstore.Access{}); got.Status != want {
			t.Errorf("%v gave %+v", errno, got)
		}
	}
}

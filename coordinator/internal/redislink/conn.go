package redislink

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/internal/lean"
	"regent/coordinator/internal/redisinfo"
	"regent/failover"
	"regent/raftstore"
)

// dialLimit keeps a dial into a partition from backing off for longer than the partition lasts.
const dialLimit = 2 * time.Second

// conn is one socket with go-redis on top. It is never redialled: once it fails, so does every command.
type conn struct {
	socket *socket
	client *redis.Client
	*redis.Conn
	// release undoes the tie between the socket and the context of open.
	release func() bool
}

// socket remembers a greeting with which the server turns a client away. go-redis takes that for a server
// too old for HELLO, and then reports only the closed connection, which would look like a dead server.
type socket struct {
	net.Conn
	greeted   bool
	rejection string
	// lent keeps the socket open when go-redis is done with it.
	lent bool
	// received, if set, is called whenever bytes arrive.
	received func()
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 && s.received != nil {
		s.received()
	}
	if !s.greeted && n > 0 {
		s.greeted = true
		if line, _, _ := strings.Cut(string(p[:min(n, 80)]), "\r"); strings.HasPrefix(line, "-ERR max number") {
			s.rejection = line[1:]
		} else if strings.HasPrefix(line, "-DENIED") {
			s.rejection = "it runs in protected mode; give it a password"
		}
	}
	return n, err
}

func (s *socket) Close() error {
	if s.lent {
		return nil
	}
	return s.Conn.Close()
}

// open dials once. The connection closes when ctx ends.
func open(ctx context.Context, addr string, access raftstore.Access, timeout time.Duration) (*conn, error) {
	dialCtx, cancel := context.WithTimeout(ctx, min(timeout, dialLimit))
	defer cancel()
	raw, err := dial(dialCtx, addr, access)
	if err != nil {
		return nil, err
	}
	c := &conn{socket: &socket{Conn: lean.Conn(raw)}}
	c.release = context.AfterFunc(ctx, func() { _ = raw.Close() })

	var used atomic.Bool
	opts := options(addr, access, timeout)
	opts.Dialer = func(context.Context, string, string) (net.Conn, error) {
		if used.Swap(true) {
			return nil, net.ErrClosed
		}
		return c.socket, nil
	}
	opts.PoolSize, opts.PipelinePoolSize, opts.ConnMaxIdleTime = 2, -1, -1
	opts.ReadBufferSize, opts.WriteBufferSize = 2048, 512
	c.client = redis.NewClient(opts)
	if len(access.Renames) > 0 {
		c.client.AddHook(renamer(access.Renames))
	}
	c.Conn = c.client.Conn()
	return c, nil
}

func (c *conn) close() {
	c.release()
	_ = c.socket.Conn.Close()
	_ = c.Close()
	_ = c.client.Close()
}

// refusal returns the server's own error in err with the secrets taken out, or "" if err is not one.
func refusal(err error, access raftstore.Access) string {
	var reply redis.Error
	if !errors.As(err, &reply) {
		return ""
	}
	return redisinfo.Redact(reply.Error(), access)
}

// unavailable reports whether a refusal is of the command itself: renamed, disabled or denied.
func unavailable(refusal string) bool {
	return strings.HasPrefix(refusal, "NOPERM") || strings.HasPrefix(strings.ToLower(refusal), "err unknown")
}

// classify says what a failure proves. Whatever the server itself said proves that it is alive.
func classify(err error, access raftstore.Access) failover.Reply {
	var (
		untrusted *tls.CertificateVerificationError
		notTLS    tls.RecordHeaderError
		op        *net.OpError
		unusable  errUnusable
	)
	switch said := refusal(err, access); {
	case strings.HasPrefix(said, "BUSY"):
		return failover.Reply{Status: failover.Busy, Detail: said}
	case said != "":
		return failover.Reply{Status: failover.Denied, Detail: said}
	case errors.Is(err, errLocal), errors.As(err, &unusable), errors.As(err, &untrusted), errors.As(err, &notTLS),
		errors.As(err, &op) && op.Op == "remote error":
		return failover.Reply{Status: failover.Denied, Detail: err.Error()}
	case errors.Is(err, syscall.ECONNREFUSED):
		return failover.Reply{Status: failover.Refused, Detail: "connection refused"}
	case timedOut(err):
		return failover.Reply{Status: failover.Silent, Detail: "no answer"}
	}
	var lookup *net.DNSError
	if errors.As(err, &lookup) {
		return failover.Reply{Status: failover.Silent, Detail: "its name does not resolve"}
	}
	if errors.As(err, &op) {
		err = op.Err
	}
	return failover.Reply{Status: failover.Silent, Detail: "the connection failed: " + err.Error()}
}

func timedOut(err error) bool {
	var netErr net.Error
	return errors.As(err, &netErr) && netErr.Timeout()
}

// errUnusable is a live server that Regent cannot work with.
type errUnusable string

func (e errUnusable) Error() string { return string(e) }

const (
	clusterMode  errUnusable = "it runs in cluster mode, and Redis Cluster fails over by itself; Regent is for a master with replicas"
	sentinelMode errUnusable = "it is a Sentinel; give the address of the master or of a replica"
)

// WrongMode reports whether a reply comes from a cluster node or a Sentinel.
func WrongMode(r failover.Reply) bool {
	return r.Detail == string(clusterMode) || r.Detail == string(sentinelMode)
}

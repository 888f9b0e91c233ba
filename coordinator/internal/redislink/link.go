package redislink

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"regent/failover"
	"regent/raftstore"
)

// dials is how often a visit dials a server that keeps closing the connection. A dying process may
// accept one more connection before it refuses the next.
const dials = 3

// A server whose replies keep being dropped is left alone for leastRest, which doubles up to mostRest, so that it costs
// the other servers' probes little. After large replies, which cost most, it goes up to longRest.
const leastRest, mostRest, longRest = 50 * time.Millisecond, time.Second, 5 * time.Second

// Link is a node's connection to one instance. Probes and commands share it, so a sample is never
// older than a command that was sent before it. Only Redial is safe for concurrent use.
type Link struct {
	Addr string
	// Lane tells apart a node's links to one address, which would otherwise fence each other out.
	Lane   string
	Access raftstore.Access
	// Timeout limits each exchange.
	Timeout time.Duration
	// Sent is called before the server is waited for, and Heard before anything else is.
	Sent, Heard func()

	conn *conn
	memory
	// fenced is the fence that the connection is behind.
	fenced *Fence
	// legacy means that the server takes SLAVEOF but not REPLICAOF.
	legacy bool
	// wait is what Redial knows of the visit under way, and hangUp ends the connection or its dial.
	wait   wait
	hangUp context.CancelFunc

	// route is that of the last dial, and next one that has been found for the coming dial.
	route, next *route
	// runID is the process that last answered at an address which the name stood for.
	runID string
	// dropped is the reply that is given, with no dial, until restUntil.
	dropped   failover.Reply
	rest      time.Duration
	restUntil time.Time
}

// Close closes the connection. The next visit dials again.
func (l *Link) Close() {
	if l.conn != nil {
		l.conn.close()
	}
	if l.hangUp != nil {
		l.hangUp()
	}
	l.conn, l.memory, l.fenced = nil, memory{}, nil
}

// Visit carries out a job. fence is nil unless this node leads. ctx must be the same for every visit,
// as the connection lives until it ends.
func (l *Link) Visit(ctx context.Context, job failover.Job, fence *Fence) (reply failover.Reply) {
	if time.Now().Before(l.restUntil) {
		l.Sent()
		return l.dropped
	}
	err := Survive(l.Addr, func() (err error) {
		reply, err = l.attempts(ctx, job, fence)
		return err
	})
	if errors.Is(err, errPanic) {
		_ = Survive(l.Addr, func() error { l.Close(); return nil })
		l.conn, l.memory, l.fenced, reply = nil, memory{}, nil, classify(err, l.Access)
	}
	l.next, reply.Unresolved = nil, l.route.unresolved()
	if dropped(err) {
		l.dropped, l.restUntil = reply, time.Now().Add(l.rest)
		if reply.Status == failover.Denied {
			l.rest = min(max(2*l.rest, mostRest), longRest)
		} else {
			l.rest = min(max(2*l.rest, leastRest), mostRest)
		}
	} else {
		l.rest = 0
	}
	return reply
}

// dropped reports whether a reply came, and this node would not or could not take it.
func dropped(err error) bool {
	_, bad := errors.AsType[errBadReply](err)
	return bad || err != nil && err.Error() == skippedError || TooLarge(err) || errors.Is(err, errPanic)
}

// attempts returns the reply, with the error behind it if it is a failure.
func (l *Link) attempts(ctx context.Context, job failover.Job, fence *Fence) (failover.Reply, error) {
	if l.followName(); l.conn == nil {
		l.next = findRoute(ctx, l.Addr, l.Access, l.Timeout)
	}
	l.Sent()
	for attempt := 1; ; attempt++ {
		var reply failover.Reply
		err := l.visit(ctx, job, fence, &reply)
		if err == nil && reply.Sample != nil {
			reply.Sample, err = concealSample(ctx, reply.Sample, l.route.secrets)
		}
		if err == nil {
			return reply, nil
		}
		if l.conn != nil && l.conn.socket.rejection != "" {
			err = errUnusable(l.conn.socket.rejection)
		}
		failure := classify(err, l.Access)
		if failure.Status != failover.Busy || l.last == nil {
			l.Close()
		}
		_, stale := errors.AsType[errStale](err)
		if failure.Status != failover.Silent || timedOut(err) || dropped(err) || stale || attempt == dials || ctx.Err() != nil {
			return failure, err
		}
		// A closed socket proves nothing, so the server is asked again. Commands are never repeated:
		// they may have been carried out, and it is for the next decision to find out.
		job.Commands = failover.Commands{}
	}
}

// followName looks after a connection to a last known address. When the name resolves again, the connection is closed
// unless it is to one of the name's addresses.
func (l *Link) followName() {
	if l.conn == nil || l.route.err == nil {
		return
	}
	ips := names.recovered(l.route.host, l.route.foundAt)
	if ips == nil {
		return
	}
	l.route.resolution = resolution{ips: ips}
	if remote, _ := netip.ParseAddrPort(l.conn.socket.RemoteAddr().String()); !slices.Contains(ips, remote.Addr()) {
		l.Close()
	}
}

// identify takes a sample. The address of a name that has vanished may have gone to a stranger, so
// only the process that had the name is believed there.
func (l *Link) identify(ctx context.Context, job failover.Job) error {
	if err := l.sample(ctx, job); err != nil {
		return err
	}
	if errors.Is(l.route.err, errNoSuchHost) && l.runID != "" && l.runID != l.last.RunID {
		return errStale("another server answers at its last known address")
	}
	l.runID = l.last.RunID
	return nil
}

func (l *Link) visit(ctx context.Context, job failover.Job, fence *Fence, reply *failover.Reply) error {
	defer l.wait.end()
	if l.last != nil && job.RunID != "" && job.RunID != l.last.RunID {
		// The connection may be to a process that has ended since it was last used.
		l.Close()
	}
	if err := l.connect(ctx); err != nil {
		return err
	}
	defer l.conn.socket.settle()
	commanding := job.RunID != ""
	fencing := job.Fence && fence != nil && l.fenced != fence
	if commanding || fencing {
		reply.Refusals = map[failover.Task]string{}
		if l.last == nil {
			if err := l.identify(ctx, failover.Job{}); err != nil {
				return err
			}
		}
	}
	if fencing {
		if err := l.raiseFence(ctx, fence, reply.Refusals); err != nil {
			return err
		}
	}
	reply.Fenced = fence != nil && l.fenced == fence
	if commanding && reply.Fenced && job.RunID == l.last.RunID {
		if reply.Fenced = l.outside(fence.Confirm) == nil; reply.Fenced {
			l.restless = true
			err := l.command(ctx, job.Commands, fence, reply.Refusals)
			if reply.Done = err == nil; !reply.Done && !errors.Is(err, errUnready) {
				return err
			}
		}
	}

	reply.Status = failover.Answered
	if job.Ping {
		if err := l.ping(ctx, reply); err != nil {
			return err
		}
	}
	if job.Info || l.last == nil {
		job.Thorough = job.Thorough || fencing
		if err := l.identify(ctx, job); err != nil {
			return err
		}
		reply.Sample = l.last
	}
	return nil
}

// connect begins the wait for the server, and dials it unless there is a connection.
func (l *Link) connect(ctx context.Context) (err error) {
	if l.wait.wasBroken() {
		// The last visit may have had its reply just as Redial gave up on it.
		l.Close()
	}
	if l.conn != nil {
		l.wait.begin(l.hangUp)
		return nil
	}
	if l.next == nil {
		l.findRouteAgain(ctx)
	}
	l.route = l.next
	ctx, l.hangUp = context.WithCancel(ctx)
	l.wait.begin(l.hangUp)
	if l.conn, err = open(ctx, l.route, l.Access, l.Timeout); err != nil {
		return err
	}
	l.wait.advance()
	l.conn.socket.received = l.wait.advance
	return nil
}

// findRouteAgain follows the loss of a connection during a visit. A wait for the resolver or a file is not the server's silence.
func (l *Link) findRouteAgain(ctx context.Context) {
	if _, err := netip.ParseAddrPort(l.Addr); err != nil || l.Access.PasswordFile != "" || l.Access.TLS {
		l.Heard()
		defer l.Sent()
	}
	l.next = findRoute(ctx, l.Addr, l.Access, l.Timeout)
}

// outside waits for something other than the server, whose silence is not counted meanwhile.
func (l *Link) outside(wait func() error) error {
	l.wait.end()
	defer l.wait.begin(l.hangUp)
	l.Heard()
	defer l.Sent()
	return wait()
}

func (l *Link) ping(ctx context.Context, reply *failover.Reply) error {
	_, err := l.conn.do(ctx, "ping").text()
	if err == nil {
		return nil
	}
	said := refusal(err, l.Access)
	switch kind, _, _ := strings.Cut(said, " "); {
	case kind == "MISCONF":
		reply.CannotPersist = true
	case kind == "LOADING" || kind == "MASTERDOWN" || unavailable(said):
	default:
		return err
	}
	return nil
}

// Inspect takes one sample of a server that is not being watched.
func Inspect(ctx context.Context, addr string, access raftstore.Access, timeout time.Duration) failover.Reply {
	l := Link{Addr: addr, Access: access, Timeout: timeout, Sent: func() {}, Heard: func() {}}
	defer l.Close()
	return l.Visit(ctx, failover.Job{Info: true}, nil)
}

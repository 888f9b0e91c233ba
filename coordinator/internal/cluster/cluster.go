// Package cluster makes one node a member of a Raft cluster. It forms the cluster exactly once, keeps
// its membership, finds the other nodes wherever they move, and gives the rest of the node commits,
// proofs of leadership, forwarding and the peers' verdicts.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/internal/gossip"
	"regent/coordinator/internal/peer"
	"regent/failover"
	"regent/raftstore"
)

const (
	defaultElectionTimeout = 250 * time.Millisecond
	// loopInterval paces the background loops, and askTimeout bounds each question that they put to a peer.
	loopInterval = 250 * time.Millisecond
	askTimeout   = time.Second
	// stopTimeout bounds each step of Close, since a hung disk would hold it for ever.
	stopTimeout = 3 * time.Second
	// maxAppend is the most entries in one request.
	maxAppend = 256
)

// Config is what a node needs in order to take part.
type Config struct {
	Name, Bind, Advertise, DataDir string
	Port, HTTPPort, PeerPort       int
	// Join lists peers as host:port, and may include this node.
	Join []string
	// Expect is how many nodes must meet before a new cluster forms. Zero means all of Join.
	Expect int
	// Discovery is what the groups in the node's file add to Join and Expect.
	Discovery Discovery
	// Secret may have several lines. The first is used, and all are accepted.
	Secret          string
	ElectionTimeout time.Duration
	Version         string
	Logger          *slog.Logger
}

// Handlers are how the rest of the node hears from the cluster. All must be set, and any may be called
// before Start returns.
type Handlers struct {
	// Applied is called after each update, and with no events for each group that a snapshot or a repair
	// changes. g is nil when removed. At the start it is given the groups as the end of the log has them,
	// committed or not. Before Lead or Current is called, any that were not committed have been put right,
	// so a Version may fall or stay the same. It never blocks.
	Applied func(name string, g *raftstore.Group, events []failover.Event)
	// Undecided names the groups whose epoch, as Applied is about to get it, may not be committed. It is
	// called again with none once that is past.
	Undecided func(groups []string)
	// Lead is called in its own goroutine once this node leads and has applied all earlier terms. ctx
	// ends with the leadership. Call may be called before Lead has got far.
	Lead func(ctx context.Context, clusterID string, term uint64)
	// Verdict is called when a peer's verdict on a group arrives changed, is retracted or expires (the
	// zero Verdict). It never blocks.
	Verdict func(node, group string, v failover.Verdict)
	// Call serves a forwarded call on the leader. An *api.Error survives the trip.
	Call func(ctx context.Context, method string, body []byte) ([]byte, error)
	// Changed is called when Status may differ in leader, nodes or liveness. It never blocks.
	Changed func()
	// Current is called, about four times a second, with a recent moment such that this node has applied
	// all that was committed by then.
	Current func(at time.Time)
}

// Cluster is this node's membership of the cluster.
type Cluster struct {
	cfg Config
	on  Handlers
	log *slog.Logger
	id  string

	store     *raftstore.Store
	disk      *disk
	endpoint  *peer.Endpoint
	transport *transport
	raft      *raft.Raft
	gossip    *gossip.Gossip
	known     knownNodes
	contacts  contacts
	replay    logReplay

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
	// watcherWake wakes the watcher, and changes wakes all who wait for what it finds.
	watcherWake chan struct{}
	changes     broadcast

	lastLeadership atomic.Pointer[leadership]
	waiting        atomic.Pointer[string]
	readIndex      sharedCall[readPoint]
	// currentAt is what Handlers.Current was last given.
	currentAt atomic.Pointer[time.Time]
	// leaderRequests counts the requests that this node is carrying out as the leader.
	leaderRequests atomic.Int32
	restoring      sync.Mutex
	repairs        atomic.Uint64
	formation      formation
	// identityMu orders the writes of the identity, and membersMu the changes of membership.
	identityMu, membersMu sync.Mutex

	failed   chan error
	faulty   atomic.Bool
	shutdown func() error
}

// Start opens the data directory and the peer port. The node then finds its cluster in the background.
func Start(cfg Config, on Handlers) (*Cluster, error) { return start(cfg, on, nil) }

// start takes a function that precedes each write of Raft's, through which tests break the disk.
func start(cfg Config, on Handlers, beforeWrite func() error) (_ *Cluster, err error) {
	cfg.ElectionTimeout = cmp.Or(cfg.ElectionTimeout, defaultElectionTimeout)
	cfg.Advertise = cmp.Or(cfg.Advertise, cfg.Bind)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	c := &Cluster{cfg: cfg, on: on, log: cfg.Logger, watcherWake: make(chan struct{}, 1), failed: make(chan error, 1)}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.shutdown, c.replay.on = sync.OnceValue(c.stop), on
	defer func() {
		if err != nil {
			_ = c.shutdown()
		}
	}()

	if c.store, err = raftstore.Open(cfg.DataDir, cfg.Name, raftstore.Observer{Applied: c.replay.applied, Failed: c.fail}); err != nil {
		return nil, err
	}
	c.id = c.store.Identity().ID
	for id, addr := range c.store.Identity().Peers {
		c.known.learn(peer.Node{ID: id, Addr: addr})
	}
	c.endpoint, err = peer.Listen(peer.Config{
		Bind: cfg.Bind, Port: cfg.PeerPort, Secret: cfg.Secret, Self: c.self, Met: c.onGreeting, Serve: c.serve, Logger: c.log,
		Leading: func() bool { return c.leading() != nil },
	})
	if err != nil {
		return nil, err
	}
	if err := c.startRaft(beforeWrite); err != nil {
		return nil, err
	}
	c.gossip, err = gossip.Start(gossip.Config{
		Endpoint: c.endpoint, Self: c.self, Peers: c.peers, Member: c.isMember, Verdict: on.Verdict, Logger: c.log,
		Changed: func(n peer.Node) { c.known.learn(n); c.wakeWatcher() },
	})
	if err != nil {
		return nil, err
	}
	c.formation.started = time.Now()
	close(c.transport.ready)
	c.endpoint.Start()
	for _, loop := range []func(){c.transport.receive, c.watch, c.keepMembership, c.rejoinGossip, c.stayCurrent} {
		c.wg.Go(loop)
	}
	return c, nil
}

func (cfg Config) validate() error {
	switch ip := net.ParseIP(cfg.Advertise); {
	case cfg.Name == "" || cfg.DataDir == "":
		return errors.New("a node needs a name and a data directory")
	case cfg.Advertise == "" || ip.IsUnspecified():
		return fmt.Errorf("other nodes cannot dial %q: give this node's address with --advertise", cfg.Advertise)
	case cfg.PeerPort <= 0:
		return errors.New("a node needs a peer port")
	case cfg.ElectionTimeout < 10*time.Millisecond:
		return fmt.Errorf("an election time-out of %s is too short: give at least 10ms", cfg.ElectionTimeout)
	}
	for _, addr := range cfg.Join {
		if _, _, err := net.SplitHostPort(addr); err != nil {
			return fmt.Errorf("--join needs host:port: %w", err)
		}
	}
	return nil
}

func (c *Cluster) startRaft(beforeWrite func() error) error {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = raft.ServerID(c.id), newRaftLog(c.log)
	conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = c.cfg.ElectionTimeout, c.cfg.ElectionTimeout, c.cfg.ElectionTimeout
	conf.CommitTimeout = 2 * loopInterval // Only a fallback: the transport tells followers of each commit.
	conf.BatchApplyCh, conf.MaxAppendEntries = true, maxAppend
	conf.SnapshotInterval, conf.SnapshotThreshold, conf.TrailingLogs = 5*time.Second, 1024, 512
	conf.ShutdownOnRemove, conf.NoLegacyTelemetry = false, true

	fsm, logs, stable, files := c.store.Raft()
	c.disk = &disk{
		LogStore: logs, StableStore: stable, dir: c.cfg.DataDir, before: beforeWrite, fail: c.fail, deleting: c.replay.noteDeletion,
		snapshots: &snapshots{SnapshotStore: files, dir: c.cfg.DataDir, log: c.log, changed: c.wakeWatcher},
	}
	c.replay.begin(c.store.Tail(), c.store.Index)
	cached, err := raft.NewLogCache(conf.MaxAppendEntries, c.disk)
	if err != nil {
		return err
	}
	c.transport = newTransport(c, conf.Logger)
	if c.raft, err = raft.NewRaft(conf, fsm, cached, c.disk, c.disk.snapshots, c.transport); err != nil {
		return fmt.Errorf("start Raft from %s: %w", c.cfg.DataDir, err)
	}
	c.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if _, repeated := o.Data.(raft.FailedHeartbeatObservation); !repeated {
			c.wakeWatcher()
		}
		return false
	}))
	if c.faulty.Load() {
		return <-c.failed
	}
	return nil
}

func (c *Cluster) self() peer.Node {
	id := c.store.Identity()
	return peer.Node{
		ID: id.ID, Cluster: id.Cluster, Former: id.Former, Boot: id.Boot,
		Addr: net.JoinHostPort(c.cfg.Advertise, strconv.Itoa(c.cfg.PeerPort)),
		Port: c.cfg.Port, HTTPPort: c.cfg.HTTPPort, Version: c.cfg.Version,
	}
}

func (c *Cluster) clusterID() string { return c.store.Identity().Cluster }

// SetVerdict publishes this node's verdict on a group. The zero Verdict retracts it. It never blocks.
func (c *Cluster) SetVerdict(group string, v failover.Verdict) { c.gossip.SetVerdict(group, v) }

// Failed delivers a fault that must stop the node. By then it has ceased to lead and to stand for election.
func (c *Cluster) Failed() <-chan error { return c.failed }

func (c *Cluster) fail(err error) {
	if c.faulty.CompareAndSwap(false, true) {
		c.failed <- err
		c.wakeWatcher()
	}
}

// Close hands leadership over, if this node has it, and stops. It does not wait for Lead to return.
func (c *Cluster) Close() error {
	if c.ctx.Err() == nil && !c.faulty.Load() {
		ctx, cancel := context.WithTimeout(c.ctx, stopTimeout)
		defer cancel()
		if l := c.lastLeadership.Load(); l != nil && len(c.voters()) > 1 {
			if err := c.handOver(ctx, l, ""); err != nil {
				c.log.Warn("stopping without handing leadership over", "reason", err.Error())
			}
		}
		// With a snapshot, the next start knows that all it has is committed.
		_ = wait(ctx, func() error { return c.raft.Snapshot().Error() })
		c.gossip.Leave()
	}
	return c.shutdown()
}

// stop releases whatever has been opened, and tells nobody.
func (c *Cluster) stop() error {
	c.cancel()
	if c.gossip != nil {
		c.gossip.Close()
	}
	if c.endpoint != nil {
		c.endpoint.Close()
	}
	if c.transport != nil {
		_ = c.transport.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	err := wait(ctx, func() (err error) {
		if c.raft != nil {
			err = c.raft.Shutdown().Error()
		}
		c.wg.Wait()
		if c.store != nil {
			err = errors.Join(err, c.store.Close())
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("close data directory %s: %w", c.cfg.DataDir, err)
	}
	return nil
}

// Package follow is a gateway's side of the talk with the nodes: it learns one group's route, and reports back.
//
// It listens to all the nodes at once. One of them may vanish along with the master, and finding that out would take longer
// than the failover.
package follow

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"regent/coordinator/api"
)

const (
	reportEvery = time.Second
	redialAfter = 100 * time.Millisecond
	// silence is how long a node may say nothing before another's word is taken in its place.
	silence = 2500 * time.Millisecond
	// lastReportLimit is how long a gateway that stops waits to be taken off the list.
	lastReportLimit = 500 * time.Millisecond
)

// Follower follows one group. Its exported fields are set before Run.
type Follower struct {
	Group string
	// Nodes has a client for each node.
	Nodes []*api.Client
	// Route is given each route that is the latest, one at a time.
	Route func(api.Route)
	// Report returns how the gateway stands.
	Report func() api.Gateway
	// Refused is told of a refusal that comes before the gateway has ever been registered.
	Refused func(error)
	Log     *slog.Logger

	registered atomic.Bool
	sequence   atomic.Uint64
	changes    []chan struct{}

	mu     sync.Mutex
	latest api.Route
	// source is the node that latest came from, last at heard.
	source int
	heard  time.Time
}

// New prepares f for Changed, which may be called before Run.
func New(f *Follower) *Follower {
	for range f.Nodes {
		f.changes = append(f.changes, make(chan struct{}, 1))
	}
	return f
}

// Run returns when ctx has ended, and the nodes have been told.
func (f *Follower) Run(ctx context.Context) {
	var running sync.WaitGroup
	for i := range f.Nodes {
		running.Go(func() { f.listen(ctx, i) })
		running.Go(func() { f.report(ctx, i) })
	}
	running.Go(func() { f.watchContact(ctx) })
	running.Wait()
}

// Changed has a report sent at once. It never waits.
func (f *Follower) Changed() {
	for _, change := range f.changes {
		select {
		case change <- struct{}{}:
		default:
		}
	}
}

// Registered reports whether a node has ever taken a report.
func (f *Follower) Registered() bool { return f.registered.Load() }

// InTouch reports whether a node is vouching for the route.
func (f *Follower) InTouch() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return time.Since(f.heard) < silence
}

func (f *Follower) listen(ctx context.Context, node int) {
	for said := ""; ctx.Err() == nil; {
		err := f.Nodes[node].FollowRoute(ctx, f.Group, func(route api.Route) { f.take(node, route) })
		if f.refusal(err); ctx.Err() == nil && !f.InTouch() && err.Error() != said {
			said = err.Error()
			f.Log.Warn("a node gives no route", "node", node+1, "error", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(redialAfter):
		}
	}
}

// take never goes back to an earlier route of the same cluster, which a node that is cut off may still vouch for. The nodes
// may differ on the replicas, so for one version it stays with one node.
func (f *Follower) take(node int, route api.Route) {
	f.mu.Lock()
	defer f.mu.Unlock()
	same, silent := route.Cluster == f.latest.Cluster, time.Since(f.heard) >= silence
	if same && route.Version > f.latest.Version || (!same || route.Version == f.latest.Version) && (node == f.source || silent) {
		f.latest, f.source, f.heard = route, node, time.Now()
		f.Route(route)
	}
}

func (f *Follower) report(ctx context.Context, node int) {
	send := func(ctx context.Context, state string) error {
		sequence := f.sequence.Add(1)
		report := f.Report()
		if report.Sequence = sequence; state != "" {
			report.State = state
		}
		return f.Nodes[node].ReportGateway(ctx, report)
	}
	for said := ""; ctx.Err() == nil; {
		wait := reportEvery
		if err := send(ctx, ""); err == nil {
			f.registered.Store(true)
		} else if !f.Registered() {
			wait = redialAfter
			f.refusal(err)
		} else if isRefusal(err) && err.Error() != said {
			said = err.Error()
			f.Log.Warn("a node refuses this gateway's reports, so a switchover may not wait for it", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-f.changes[node]:
		case <-time.After(wait):
		}
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastReportLimit)
	defer cancel()
	_ = send(last, api.GatewayStopped)
}

func isRefusal(err error) bool {
	failure, ok := errors.AsType[*api.Error](err)
	return ok && failure.Code != api.CodeUnreachable && failure.Code != api.CodeUnavailable && failure.Code != api.CodeOutcomeUnknown
}

func (f *Follower) refusal(err error) {
	if isRefusal(err) && !f.Registered() {
		f.Refused(err)
	}
}

func (f *Follower) watchContact(ctx context.Context) {
	for was, ticks := false, time.Tick(reportEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		now := f.InTouch()
		if was && !now {
			f.Log.Warn("no node vouches for the group, so the gateway keeps the master that it has")
		}
		was = now
	}
}

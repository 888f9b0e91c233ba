package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"strings"
	"sync"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
)

const (
	// Every node calls every other this often, and at once when its report changes. Each call carries both reports.
	reportEvery = 2 * time.Second
	// A kept connection outlives a firewall rule that stops new ones, which an election would need.
	redialEvery = 30 * time.Second
	// maxReport has room for a hundred nodes.
	maxReport = 64 << 10
	// One call or heartbeat may fail on a connection that its peer has outlived.
	failuresToCount = 2
)

// report is what a node tells the others about itself.
type report struct {
	// Boot and then Seq order the reports of one node.
	Boot uint64 `json:"boot"`
	Seq  uint64 `json:"seq"`
	// Leader is the Raft id of the node that it follows or is, in Term.
	Term   uint64 `json:"term"`
	Leader string `json:"leader,omitempty"`
	// Current means that it has lately applied all that was committed.
	Current bool `json:"current,omitempty"`
	// Own is what it finds wrong with itself.
	Own condition `json:"own,omitzero"`
	// Digest is that of its state. It is zero until the node has replayed its log.
	Digest  digest  `json:"digest,omitzero"`
	Backing backing `json:"backing,omitempty"`
	// Unreached has the members that its calls do not reach, each with the Boot that it knew them by.
	Unreached map[string]uint64 `json:"unreached,omitempty"`
	// Followers is set by a leader, and says how each takes the log.
	Followers map[string]progress `json:"followers,omitempty"`
}

// sameExceptProgress leaves out what changes with every commit.
func (r report) sameExceptProgress(other report) bool {
	r.Seq, other.Seq = 0, 0
	if r.Digest.Index > 0 && other.Digest.Index > 0 {
		r.Digest = other.Digest
	}
	return reflect.DeepEqual(r, other)
}

// contact is what this node knows of another member at first hand.
type contact struct {
	wake    chan struct{}
	stop    context.CancelFunc
	created time.Time

	report report
	heard  time.Time
	// older marks a release that makes no reports. Its report has only what this node could find out.
	older bool
	// failures counts this node's calls that have failed in a row, the last while the member ran as failedBoot.
	failures   int
	failedBoot uint64
	comparison
}

// contacts holds a contact for each other member, by Raft id.
type contacts struct {
	mu   sync.Mutex
	byID map[string]*contact
	seq  uint64
	// told is the last report with which all the members were called.
	told report
	// confirmed holds once a majority has agreed with this node's state, until one has disagreed.
	confirmed bool
}

// snapshot returns copies, which may be read without the lock.
func (cs *contacts) snapshot() map[string]contact {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	all := make(map[string]contact, len(cs.byID))
	for id, k := range cs.byID {
		all[id] = *k
	}
	return all
}

// update runs f on a member's contact, if there is one.
func (cs *contacts) update(id string, f func(*contact)) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if k := cs.byID[id]; k != nil {
		f(k)
	}
}

func (cs *contacts) older(id string) (older bool) {
	cs.update(id, func(k *contact) { older = k.older })
	return older
}

func (cs *contacts) callAll() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, k := range cs.byID {
		signal(k.wake)
	}
}

// askLimit is how long a peer may take over a question.
func (c *Cluster) askLimit() time.Duration { return max(askTimeout, 2*c.cfg.ElectionTimeout) }

// recent reports whether word from a peer at that time still stands for the present.
func (c *Cluster) recent(at time.Time) bool { return time.Since(at) < reportEvery+c.askLimit() }

// trackMembers keeps one contact, with a goroutine that calls it, for each other member.
func (c *Cluster) trackMembers() {
	members := map[string]bool{}
	for _, s := range c.servers() {
		members[string(s.ID)] = string(s.ID) != c.id
	}
	cs := &c.contacts
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.byID == nil {
		cs.byID = map[string]*contact{}
	}
	maps.DeleteFunc(cs.byID, func(id string, k *contact) bool {
		if !members[id] {
			k.stop()
		}
		return !members[id]
	})
	for id, other := range members {
		if other && cs.byID[id] == nil {
			ctx, stop := context.WithCancel(c.ctx)
			wake := make(chan struct{}, 1)
			cs.byID[id] = &contact{wake: wake, stop: stop, created: time.Now()}
			go c.keepReporting(ctx, id, wake)
		}
	}
}

// reportIfChanged calls the members now if this node's report has changed.
func (c *Cluster) reportIfChanged() {
	if now := c.ownReport(); !now.sameExceptProgress(c.contacts.told) {
		c.contacts.told = now
		c.contacts.callAll()
	}
}

func (c *Cluster) ownReport() report {
	cs := &c.contacts
	cs.mu.Lock()
	cs.seq++
	r := report{Boot: c.store.Identity().Boot, Seq: cs.seq}
	for id, k := range cs.byID {
		if k.failures >= failuresToCount {
			if r.Unreached == nil {
				r.Unreached = map[string]uint64{}
			}
			r.Unreached[id] = k.failedBoot
		}
	}
	cs.mu.Unlock()

	state := c.checkState()
	r.Term, r.Leader, r.Backing, r.Own = c.raft.CurrentTerm(), c.leaderID(), state.backing, c.ownCondition(state)
	r.Current = c.current()
	if d := digest(c.store.Digest()); c.replay.replayed(d.Index) {
		r.Digest = d
	}
	if lead := c.leadingIn(r.Term); lead != nil {
		r.Followers = c.progressIn(lead)
	}
	return r
}

func (c *Cluster) keepReporting(ctx context.Context, id string, wake <-chan struct{}) {
	for dialled := time.Now(); ; {
		afresh := time.Since(dialled) > redialEvery
		failures := c.exchangeReports(ctx, id, afresh)
		if afresh && failures == 0 {
			dialled = time.Now()
		}
		delay := reportEvery
		if failures > 0 && failures < failuresToCount {
			delay = loopInterval / 5
		} else if leader := c.leaderID(); leader == "" || c.contacts.older(leader) {
			delay = 2 * loopInterval // No leader will say which nodes are lost.
		}
		if !pause(ctx, delay, wake) {
			return
		}
	}
}

// exchangeReports exchanges reports with a member, and returns how many calls to it have now failed in a row.
func (c *Cluster) exchangeReports(ctx context.Context, id string, afresh bool) (failures int) {
	node := c.known.node(id)
	to := peer.Target{Addr: node.Addr, ID: id}
	var theirs report
	var err error
	if afresh {
		dialling, cancel := context.WithTimeout(ctx, 3*c.askLimit())
		theirs, err = exchange[report](c.ownReport(), func(body []byte) ([]byte, error) { return c.endpoint.Call(dialling, to, methodReport, body) })
		cancel()
	} else {
		theirs, err = ask[report](ctx, c, to, methodReport, c.ownReport())
	}
	older := unknownCall(err)
	if older {
		theirs, err = c.inferReport(ctx, to), nil
	}
	if err == nil {
		c.storeReport(id, theirs, older)
	}
	c.contacts.update(id, func(k *contact) {
		was := k.failures >= failuresToCount
		if err == nil || strings.Contains(err.Error(), notInCluster) {
			k.failures = 0
		} else {
			k.failures, k.failedBoot = k.failures+1, node.Boot
		}
		if failures = k.failures; was != (failures >= failuresToCount) {
			c.wakeWatcher()
		}
	})
	return failures
}

// inferReport makes up the report of an earlier release. Under a leader that is one too, nothing else shows
// whether it takes the log. A member's request for admission changes nothing, and a follower answers it
// by naming its leader.
func (c *Cluster) inferReport(ctx context.Context, to peer.Target) report {
	leader := c.leaderID()
	if leader == to.ID || !c.contacts.older(leader) {
		return report{Current: true}
	}
	a, err := ask[admission](ctx, c, to, methodAdmit, false)
	if err == nil {
		_, err = ask[struct{}](ctx, c, to, methodAwait, c.store.Index())
	}
	return report{Current: err == nil && a.Leader != nil}
}

func (c *Cluster) serveReport(from string, body []byte) ([]byte, error) {
	if len(body) > maxReport {
		return nil, errors.New("the report is too long")
	}
	var theirs report
	if err := json.Unmarshal(body, &theirs); err != nil {
		return nil, err
	}
	c.storeReport(from, theirs, false)
	return json.Marshal(c.ownReport())
}

func (c *Cluster) storeReport(id string, r report, older bool) {
	c.contacts.update(id, func(k *contact) {
		old := k.report
		if !older && (r.Boot < old.Boot || r.Boot == old.Boot && r.Seq < old.Seq) {
			return
		}
		returned := !c.recent(k.heard) || r.Boot != old.Boot
		if returned && k.failures > 0 {
			k.failures = 0
			signal(k.wake)
		}
		if r.Boot != old.Boot {
			k.comparedAt = 0
		}
		if older {
			k.comparison = comparison{}
		}
		k.report, k.heard, k.older = r, time.Now(), older
		if c.compare(k, r.Digest) || returned || !r.sameExceptProgress(old) {
			c.wakeWatcher()
		}
	})
}

// condition is a node's api state with the reason for it. The zero value is api.NodeOK.
type condition struct {
	State   string `json:"state,omitempty"`
	Problem string `json:"problem,omitempty"`
}

func (k condition) alive() bool { return k.State == "" || k.State == api.NodeImpaired }

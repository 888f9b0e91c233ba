package failover

import (
	"fmt"
	"reflect"
	"time"

	"regent/failover/internal/evidence"
)

// Circumstances is what a decision needs to know beyond the node's own observations.
type Circumstances struct {
	// Voters is the number of Raft voters, and Verdicts are those of the other voters.
	Voters   int
	Verdicts []Verdict
	// VotersDown counts the voters that are known to take no part.
	VotersDown int
	// Owner returns the other group that has the given run id or address on record, or "".
	Owner func(key string) string
	// Apart means that the nodes are on more than one machine, so that a loopback address means another server on each.
	Apart bool
	// SentinelMaster is the master that Sentinels managing the group announce, or "".
	SentinelMaster string
	// GatewaysBusy counts the gateways that have not said that they hold their commands for the change under way.
	GatewaysBusy int
}

// Plan is what the leader must do next.
type Plan struct {
	// Next, if set, must be committed with Events and Records. Nothing is done on its strength before
	// that: the Jobs of such a plan only read, and the next decision acts.
	Next    *Group
	Events  []Event
	Records []Record
	Jobs    []Job
	// Wake, if set, is when to decide again even if nothing has been observed.
	Wake time.Time
}

// decision is one pass over the evidence. It edits its own copy of the group, and builds the plan. The work
// is done by the types that embed it, each of which calls the others only at their entry points:
//
//   - roster keeps the list of members, and who each is;
//   - detector judges the master;
//   - observer learns the roles that something else has set;
//   - changer takes a failover or switchover through its phases;
//   - supervisor begins those, and otherwise has the reconciler bring the members into line;
//   - operator plans what a person asked for, and describer tells people how the group stands.
type decision struct {
	facts
	plan Plan
	// prospects are the addresses being probed that are not members.
	prospects map[string]bool
	// news has, by address, the event to commit once the planned commands have been carried out.
	news map[string]Event
}

func (w *Watcher) consider(c Circumstances, acting bool, now time.Time) *decision {
	w.log.CheckStall(now)
	g := w.g.Clone()
	return &decision{facts: facts{c, w, &g, now, acting}, prospects: map[string]bool{}, news: map[string]Event{}}
}

// Decide returns the leader's next steps. It is to be called again after the plan's commit, whenever
// Observe, Due or Probes asks for a review, when a verdict arrives, and at Plan.Wake.
func (w *Watcher) Decide(c Circumstances, now time.Time) Plan {
	d := w.consider(c, true, now)
	w.eager = false
	d.plan.Events, w.news = w.news, nil
	switch {
	case d.ambiguous(d.g.Master):
		// Each leader would take another server for the master.
	case d.g.Tip == "":
		observer{d}.learn()
	default:
		roster{d}.identify()
		if d.g.choosing() {
			changer{d}.advance()
		} else {
			supervisor{d}.supervise()
		}
	}
	w.prune(d.prospects)
	return d.conclude()
}

func (d *decision) conclude() Plan {
	plan := d.plan
	if len(plan.Events) > 0 || !reflect.DeepEqual(d.g, &d.w.g) {
		plan.Next = d.g
	}
	plan.Jobs = nil
	// A job with commands also samples, so it takes the place of a probe of the same instance.
	for _, commanding := range []bool{true, false} {
		for _, job := range d.plan.Jobs {
			if commanding != (job.RunID != "") || commanding && plan.Next != nil || d.w.of(job.Addr).Busy {
				continue
			}
			d.w.of(job.Addr).news = d.news[job.Addr]
			plan.Jobs = append(plan.Jobs, d.w.log.Issue(job, d.now))
		}
	}
	return plan
}

// retryInterval spaces out commands that the server refuses, and fencing that cannot be proven.
const retryInterval = 500 * time.Millisecond

// send queues commands for the process last sampled at addr, and commits news once they are done.
func (d *decision) send(addr string, c Commands, news ...Event) {
	s := d.w.of(addr).Sample
	if c.Follow != "" {
		// They would get errors from the change, and a closed connection is what they know how to survive.
		c.DropClients = c.DropClients || s.Master || s.HasBlocked
	}
	c.AbortFailover = c.AbortFailover || s.FailingOver && (c.Follow != "" || c.Promote)
	c.RunID, c.Save = s.RunID, c.Save && d.maySave(s)
	job := Job{Addr: addr, Commands: c}
	if len(news) > 0 {
		d.news[addr] = news[0]
	}
	d.queue(job)
}

func (d *decision) queue(job Job) {
	if !d.acting {
		return
	}
	if retry := d.w.of(job.Addr).failedAt.Add(retryInterval); d.now.Before(retry) {
		d.wakeAt(retry)
		return
	}
	job.Info, job.Thorough = true, job.SetGuard
	d.w.eager = true
	d.plan.Jobs = append(d.plan.Jobs, job)
}

// poll samples addr for a wait that began at since: back to back at first, then ever more slowly.
func (d *decision) poll(addr string, since time.Time) {
	o := d.w.of(addr)
	if next := o.Asked.Add(min(d.now.Sub(since)/4, evidence.KeenInterval)); o.Asked.Before(since) || !d.now.Before(next) {
		d.queue(Job{Addr: addr})
	} else if d.acting {
		d.w.eager = true
		d.wakeAt(next)
	}
}

func (d *decision) wakeAt(t time.Time) {
	if t.After(d.now) && (d.plan.Wake.IsZero() || t.Before(d.plan.Wake)) {
		d.plan.Wake = t
	}
}

// elapsed reports whether limit has passed since a given time, and asks to be woken when it has.
func (d *decision) elapsed(since time.Time, limit time.Duration) bool {
	d.wakeAt(since.Add(limit))
	return d.now.Sub(since) >= limit
}

// fresh returns a sample of addr that was asked for no earlier than since. Failing that it asks for
// one, and pending says whether one is worth waiting for.
func (d *decision) fresh(addr string, since time.Time) (s *Sample, pending bool) {
	o := d.w.of(addr)
	if s := d.sample(addr); s != nil && !o.SampledAt.Before(since) {
		return s, false
	}
	if d.gone(addr) {
		return nil, false
	}
	if o.Status == Answered || o.Asked.Before(since) || o.Nudged {
		d.queue(Job{Addr: addr})
	} else if d.acting {
		d.w.eager = true
	}
	if sent := d.w.log.Unanswered(o.Server); !sent.IsZero() {
		d.wakeAt(sent.Add(d.g.Settings.DownAfter))
	}
	return nil, true
}

// anyPending asks for fresh samples of the replicas, and reports whether some are still to come.
func (d *decision) anyPending(since time.Time) bool {
	waiting := false
	for _, m := range d.replicas() {
		_, pending := d.fresh(m.Addr, since)
		waiting = waiting || pending && m.Quarantine == ""
	}
	return waiting
}

func (d *decision) event(kind, instance, format string, args ...any) Event {
	master := d.g.Master
	if d.g.Change != nil {
		master = d.g.Change.From
	}
	return Event{Type: kind, At: d.now, Instance: instance, Master: master, Message: fmt.Sprintf(format, args...)}
}

func (d *decision) emit(kind, instance, format string, args ...any) {
	d.plan.Events = append(d.plan.Events, d.event(kind, instance, format, args...))
}

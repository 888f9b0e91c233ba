package evidence

import (
	"slices"
	"time"

	"regent/failover/internal/visit"
)

const (
	// stampInterval is the least time between two stamps while clients write, and stampRetry that between
	// two attempts at a master's first. A server that lacks or denies the command is asked each stampRecheck.
	stampInterval = InfoInterval - 2*Tick
	stampRetry    = 2 * Tick
	stampRecheck  = 5 * time.Second
)

// stamper is this node's work on the stamp.
type stamper struct {
	busy bool
	// last was sent to the process run at sentAt, and answered at doneAt.
	last           visit.Stamp
	run            string
	sentAt, doneAt time.Time
	written        bool
	// refusal is why the server will take no stamp, if it has said so.
	refusal string
	// unseen counts the stamps in a row that were written and then could not be read.
	unseen int
}

// StampJob returns the job that writes the stamp, if one is due. Its reply must be given to Stamped.
func (l *Log) StampJob(now time.Time) (_ visit.Job, due bool) {
	stamp, due := l.stampDue(now)
	if !due {
		return visit.Job{}, false
	}
	t := &l.stamper
	t.busy, t.last, t.run, t.sentAt = true, stamp, l.master.Sample.RunID, now
	return visit.Job{Addr: l.subject.Master, Fence: true, Commands: visit.Commands{RunID: t.run, Stamp: stamp}}, true
}

func (l *Log) stampDue(now time.Time) (stamp visit.Stamp, due bool) {
	t, v, s := &l.stamper, &l.service, l.master.Sample
	if !l.leading || !l.subject.WriteStamp || t.busy || s == nil || s != v.sample || !v.endedAt.IsZero() || !l.master.Fenced {
		return stamp, false
	}
	if t.run != s.RunID || t.last.ID != s.ReplID {
		*t = stamper{}
	}
	stamp = visit.Stamp{ID: s.ReplID, Offset: s.Offset}
	// A node that has not seen a stamp appear cannot tell what was written after the present one.
	missing := s.Stamp.ID != s.ReplID || v.currentFrom.ID == ""
	if s.Stamp == t.last {
		t.unseen = 0
	}
	wait := stampInterval
	switch {
	case stamp == s.Stamp || s.ReplID != l.subject.Tip || !l.onRecord(s):
		return stamp, false
	case v.unstampedSince.IsZero() && (!missing || t.unseen > 1), t.written && !v.sampledAt.After(t.doneAt):
		return stamp, false
	case t.refusal != "":
		wait = stampRecheck
	case missing && !t.written:
		wait = stampRetry
	}
	return stamp, now.Sub(t.sentAt) >= wait && !slices.ContainsFunc(l.members, lacksFunctions)
}

// lacksFunctions reports whether o is too old for a stamp. As a replica, it would log each as a critical error.
func lacksFunctions(o *Server) bool {
	return o.Status == visit.Answered && o.Sample != nil && visit.CompareVersions(o.Sample.Version, "7.0") < 0
}

// Stamped takes the reply to the job that writes the stamp. It reports whether StampRefusal has changed.
func (l *Log) Stamped(r visit.Reply, now time.Time) bool {
	t := &l.stamper
	refusal, tried := r.Refusals[visit.TaskStamp]
	was := t.refusal
	t.busy, t.doneAt, t.written = false, now, tried && refusal == ""
	if t.written {
		t.unseen++
		t.refusal = ""
		if v := &l.service; v.currentFrom.ID == "" && v.sample != nil && v.sample.ReplID == t.last.ID {
			v.currentFrom = t.last
		}
	} else if visit.Unavailable(refusal) {
		t.refusal = refusal
	}
	return t.refusal != was
}

// StampRefusal returns why the master takes no stamp, or "", and whether this node has tried to write one.
func (l *Log) StampRefusal() (refusal string, tried bool) {
	t := &l.stamper
	return t.refusal, (t.written || t.refusal != "") && t.last.ID == l.subject.Tip
}

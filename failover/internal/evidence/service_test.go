package evidence

import (
	"testing"
	"time"

	"regent/failover/internal/visit"
)

// The master serves unseen for 5 s and then crashes. Only after that does the node get busy.
func TestLaterWaitsDoNotMakeAnUnwatchedMasterWatched(t *testing.T) {
	now := time.Unix(1000, 0)
	l := NewLog(now, now)
	subject := Subject{Master: "m", Tip: "id", Epoch: 1, DownAfter: 30 * time.Second, Members: []Member{{Addr: "m", RunID: "m"}, {Addr: "r", RunID: "r"}}}
	l.Watch(subject, now)
	l.Lead(true)
	offset, master := int64(0), visit.Answered
	run := func(d time.Duration, busy bool) {
		for end := now.Add(d); now.Before(end); now = now.Add(Tick) {
			if master != visit.Refused {
				offset += 100
			}
			l.Due(false, now)
			jobs, _ := l.Probes(Workload{Behind: busy}, visit.Routine, now)
			for _, job := range jobs {
				l.Sent(job.Addr, now)
				reply := visit.Reply{Status: visit.Answered, Fenced: true}
				if job.Addr == "m" && master != visit.Answered {
					reply = visit.Reply{Status: master}
				} else if job.Info {
					reply.Sample = &visit.Sample{RunID: job.Addr, ReplID: "id", Offset: offset, Master: job.Addr == "m", LinkUp: job.Addr == "r" && master != visit.Refused}
				}
				l.Observe(job.Addr, reply, now)
			}
		}
	}
	run(5*time.Second, false)
	master = visit.Silent
	run(5*time.Second, false)
	master = visit.Refused
	run(500*time.Millisecond, false)
	if _, watched := l.Service(now); watched {
		t.Fatal("watched from the start")
	}
	subject.Changing = true
	l.Watch(subject, now)
	for waited := Tick; waited < 5*time.Second; waited += Tick {
		run(Tick, true)
		if _, watched := l.Service(now); watched {
			t.Fatalf("after %s on a busy node, the master counts as watched to its end; sampleGap is %s", waited, l.sampleGap())
		}
	}
}

//go:build bench

package bench

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"regent/test/lab"
)

// crash returns the time from kill -9 to the first write.
func (tr trial) crash(t *testing.T) time.Duration {
	offBeat()
	return timeToWrite(t, tr.addrs, []*lab.Group{tr.group}, func() { tr.group.Master.Signal(syscall.SIGKILL) })
}

func crashPart(t *testing.T) []row {
	took := newPair()
	for _, sys := range []system{sentinel, regent} {
		trials(t, sys, *runs, func(t *testing.T, tr trial) { took.of(sys).addTime(tr.crash(t)) })
	}
	return []row{took.fraction("`kill -9` of the master", "ms", 100).charted("Master crashes")}
}

func hangPart(t *testing.T) []row {
	hang, wake := newPair(), newPair()
	for _, sys := range []system{sentinel, regent} {
		trials(t, sys, *runs, func(t *testing.T, tr trial) {
			offBeat()
			hang.of(sys).addTime(timeToWrite(t, tr.addrs, []*lab.Group{tr.group}, tr.group.Master.Freeze) - downAfter)
			tr.yield()
			tr.settled(tr.group.Replicas...)
			offBeat()
			wake.of(sys).addTime(timeToDemote(t, tr.group.Master))
		})
	}
	hung := hang.fraction("The master hangs: time beyond down-after", "ms", 15).charted("Master hangs, beyond down-after")
	hung.target += ", and never below 0"
	hung.met = hung.met && hang.regent.least() >= 0
	return []row{hung, wake.fraction("The hung master wakes: time until it is demoted", "ms", 50).charted("Woken master is demoted")}
}

func timeToDemote(t *testing.T, old *lab.Redis) time.Duration {
	start := time.Now()
	old.Thaw()
	for time.Since(start) < giveUp {
		// A demotion also drops the server's clients, so an error only means asking again.
		if role, _ := old.Client.Do(t.Context(), "ROLE").Slice(); len(role) > 0 && role[0] == "slave" {
			return time.Since(start)
		}
		rest(start, 1)
	}
	t.Fatalf("%s was not demoted within %s", old.Addr, giveUp)
	return 0
}

// vanishPart freezes both, so that no peer gets a FIN or a reset.
func vanishPart(t *testing.T) []row {
	took := newPair()
	for _, sys := range []system{sentinel, regent} {
		trials(t, sys, *runs, func(t *testing.T, tr trial) {
			offBeat()
			leader := tr.leader()
			survivors := slices.Delete(slices.Clone(tr.addrs), leader, leader+1)
			took.of(sys).addTime(timeToWrite(t, survivors, []*lab.Group{tr.group}, func() {
				tr.group.Master.Freeze()
				tr.processes[leader].Freeze()
			}) - downAfter)
		})
	}
	return []row{took.fraction("Master and leader vanish together: time beyond down-after", "ms", 10).
		charted("Master and leader vanish, beyond down-after")}
}

func manualPart(t *testing.T) []row {
	rate, lost, resyncs, pause := newPair(), newPair(), newPair(), newPair()
	for _, sys := range []system{sentinel, regent} {
		trials(t, sys, *runs, func(t *testing.T, tr trial) {
			g := tr.group
			w := lab.StartWriter(t, lab.WriterConfig{Lookup: tr.lookup(), Interval: time.Second / 850})
			w.Progress(100)
			offBeat()
			before, asked := fullResyncs(g), time.Now()
			if _, err := dial(t, tr.addrs[0]).Do("SENTINEL", "FAILOVER", groupName(0)); err != nil {
				t.Fatalf("SENTINEL FAILOVER: %v", err)
			}
			lab.Within(t, giveUp, "the writer to move", func() error {
				if acks := w.Acks(); acks[len(acks)-1].Addr == g.Master.Addr {
					return fmt.Errorf("it still writes to %s", g.Master.Addr)
				}
				return nil
			})
			w.Progress(100)
			w.Stop()
			tr.yield()
			master := tr.settled(g.All()...)

			acks := w.Acks()
			rate.of(sys).add(float64(len(acks)) / acks[len(acks)-1].At.Sub(acks[0].At).Seconds())
			lost.of(sys).add(float64(len(w.Missing(master))))
			resyncs.of(sys).add(float64(fullResyncs(g) - before))
			pause.of(sys).addTime(longestGap(acks, asked))
		})
	}
	return []row{
		rate.rate("Manual failover: writes a second").withoutRatio(),
		lost.row("Manual failover: acknowledged writes lost", "").withoutRatio().wants("0 in every run", lost.regent.most() == 0),
		resyncs.row("Manual failover: full resyncs", "").withoutRatio().wants("0 in every run", resyncs.regent.most() == 0),
		pause.row("Manual failover: longest pause in writes", "ms").withoutRatio().wants("under 50 ms", pause.regent.median() < 50),
	}
}

func fullResyncs(g *lab.Group) (n int64) {
	for _, r := range g.All() {
		n += r.Info().Int("sync_full")
	}
	return n
}

func longestGap(acks []lab.Ack, since time.Time) (gap time.Duration) {
	for i := 1; i < len(acks); i++ {
		if acks[i].At.After(since) {
			gap = max(gap, acks[i].At.Sub(acks[i-1].At))
		}
	}
	return gap
}

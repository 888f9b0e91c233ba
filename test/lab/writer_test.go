package lab_test

import (
	"testing"
	"time"

	"regent/test/lab"
)

func TestWriterFindsALostWrite(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	s := lab.StartSentinels(t, 1)
	s.AddGroup("g", g, time.Minute)
	w := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.SentinelLookup("g", s.Addrs()...), Wait: 1})
	last := w.Progress(10)
	w.Verify(g.Replicas[0])
	g.Master.Do("SREM", w.Key, last.N)
	if lost := w.Missing(g.Master); len(lost) != 1 || lost[0] != last {
		t.Errorf("missing %v, want %v", lost, last)
	}
}

func TestWriterCountsOnlyConfirmedWrites(t *testing.T) {
	t.Parallel()
	alone := lab.StartRedis(t)
	w := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(alone.Addr), Wait: 1, Timeout: 200 * time.Millisecond})
	lab.Eventually(t, "a write", func() error { return alone.Client.SRandMember(t.Context(), w.Key).Err() })
	w.Stop()
	if acks := w.Acks(); len(acks) != 0 {
		t.Errorf("%v were confirmed without a replica", acks)
	}
}

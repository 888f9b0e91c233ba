package lab_test

import (
	"testing"

	"regent/test/lab"
)

func TestGroupReplicates(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2, lab.Password("sesame"))
	g.Master.Fill(10)
	g.CatchUp()
	for _, r := range g.Replicas {
		if err := r.Follows(g.Master.Addr); err != nil || r.Keys() != 10 {
			t.Errorf("replica has %d keys, link: %v", r.Keys(), err)
		}
	}
}

func TestRestartKeepsOnlyWhatWasSaved(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.NoConfigFile())
	if err := r.Client.ConfigRewrite(t.Context()).Err(); err == nil {
		t.Error("CONFIG REWRITE worked without a config file")
	}
	r.Fill(3)
	r.Do("SAVE")
	r.Fill(5)
	r.Restart()
	lab.Eventually(t, "the snapshot to load", func() error { return r.Has("loading", "0") })
	if got := r.Keys(); got != 3 {
		t.Errorf("%d keys after a restart, want 3", got)
	}
	r.RestartEmpty()
	if got := r.Keys(); got != 0 {
		t.Errorf("%d keys after an empty restart", got)
	}
}

func TestPowerCutTakesTheEndOfTheAOF(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config("appendonly yes", "appendfsync no"))
	r.Fill(3)
	losePower := r.MarkAOF()
	r.Fill(5)
	if got := r.Calls("set"); got != 8 {
		t.Errorf("%d calls of SET, want 8", got)
	}
	losePower()
	r.Start()
	r.AwaitAOF()
	if got := r.Keys(); got != 3 {
		t.Errorf("%d keys after a power cut, want 3", got)
	}
}

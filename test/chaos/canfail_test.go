//go:build chaos && linux

package chaos

import (
	"errors"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func wantError(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want an error with %q", err, text)
		}
	}
}

// awaitWrites waits until a server holds that many more writes.
func (g *group) awaitWrites(t *testing.T, s *server, more int) {
	t.Helper()
	before := g.holdings(s.holder)
	lab.Eventually(t, "writes on "+s.host.name, func() error {
		if len(g.holdings(s.holder).minus(before)) < more {
			return errors.New("there are too few")
		}
		return nil
	})
}

// TestChecksCanFail gives each check something to find. The test ends the nodes and acts as a coordinator
// that promotes a stale replica and then overwrites the others.
func TestChecksCanFail(t *testing.T) {
	w := newWorld(t, tightTerms(1), []persistence{keepsAOF, keepsAOF, keepsAOF})
	g := w.groups[0]
	master, holder, stale := g.servers[0], g.servers[1], g.servers[2]
	g.awaitWrites(t, stale, 10)
	_, restErr := w.checkRests(g, lab.Patience)
	_, healErr := w.checkHealed(g, lab.Patience)
	if err := errors.Join(w.checkEpochs(), restErr, healErr, w.checkWrites(g, master)); err != nil {
		t.Fatalf("before any fault: %v", err)
	}

	named, err := w.cluster.Client().Master(t.Context(), g.name, api.MasterQuery{})
	if err != nil {
		t.Fatal(err)
	}
	w.heard("a node", named)
	named.Addr = stale.Addr
	w.heard("a forger", named)
	wantError(t, w.checkEpochs(), "two masters")

	w.net.cut(between([]*host{master.host}, []*host{stale.host}))
	g.awaitWrites(t, holder, 300)
	wantError(t, g.checkCopies(master, 0), "lacks")
	w.cluster.Kill()
	cut := w.end(crash{server: master, g: g, manner: wasReset, tail: time.Second, torn: 7})
	if p := master.holder.life(); len(p.had.minus(p.kept)) == 0 || len(p.kept.minus(nil)) == 0 {
		t.Errorf("the power cut should have cost some writes and not all: %s", cut.what)
	}
	if err := w.checkWrites(g, holder); err != nil {
		t.Errorf("a fault's doing was put down to the coordinator: %v", err)
	}
	wantError(t, w.checkWrites(g, stale), "lacks what WAIT confirmed")

	stale.Do("REPLICAOF", "NO", "ONE")
	stale.Do("CONFIG", "SET", "repl-diskless-sync-delay", "0")
	holder.Do("REPLICAOF", stale.Host, stale.Port)
	holder.CatchUp(stale.Redis)
	wantError(t, w.checkWrites(g, nil), "beyond the bounds", "though WAIT had confirmed them")

	w.cluster.Start()
	w.cluster.Leader()
	_, err = w.checkHealed(g, 200*time.Millisecond)
	wantError(t, err, "did not heal")
	_, err = w.checkRests(g, 200*time.Millisecond)
	wantError(t, err, "did not come to rest")
}

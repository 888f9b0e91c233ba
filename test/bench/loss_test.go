//go:build bench

package bench

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"regent/test/lab"
)

// A situation stages one way to lose data, and returns what happened and whether that meets the target.
// Nothing in it depends on which system is watching.
type situation struct {
	label, target string
	stage         func(*testing.T, *trio) (outcome string, met bool)
}

var situations = []situation{
	{"A master without persistence is restarted at once", "lose no key", restartedEmpty},
	{"An empty replica is the only one up", "wait, and lose no key", emptyReplica},
	{"Under writes, a master with an append-only file is stopped and started", "lose none", restartedUnderWrites},
	{"The master hangs for 10 s, and its only replica has had no link for a minute", "wait, and lose no key", staleReplica},
	{"The replica with the best priority lags", "promote it, and lose none", favouriteLags},
	{"The only replica with the confirmed writes is away for 6 s", "with `min-acks 1`, lose none", holderAway},
	{"For 10 s, coordinators cannot reach a master that still serves", "hold, and lose none", blindCoordinators},
	{"For 10 s, the master is cut off with its clients", "with `min-acks 1`, stop it within 4.5 s, and lose no confirmed write", masterCutOff},
	{"An unrelated server takes over a replica's address", "leave its keys alone", stranger},
}

// lossPart runs everything at once: the outcomes are counts, and the situations mostly wait.
func lossPart(t *testing.T) []row {
	rows := make([]row, len(situations))
	var all sync.WaitGroup
	for i, s := range situations {
		rows[i] = row{label: s.label, target: s.target, columns: bothSystems, cells: [2]string{broken, broken}}
		for column, sys := range []system{sentinel, regent} {
			all.Go(func() {
				t.Run(fmt.Sprint(sys.name, "-", i+1), func(t *testing.T) {
					outcome, met := s.stage(t, sys.start(t))
					rows[i].cells[column] = outcome
					if sys.name == regent.name {
						rows[i].met = met
					}
				})
			})
		}
	}
	all.Wait()
	return rows
}

const keys = 1000

func keysLost(r *lab.Redis) (string, bool) {
	lost := keys - r.Keys()
	return fmt.Sprintf("%s of %s keys lost", number(float64(lost)), number(keys)), lost == 0
}

func writesLost(w *lab.Writer, master *lab.Redis, kind string) (string, bool) {
	lost, all := len(w.Missing(master)), len(w.Acks())
	return fmt.Sprintf("%s of %s %s lost", number(float64(lost)), number(float64(all)), kind), lost == 0 && all > 0
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func restartedEmpty(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 2)
	tr.watch(downAfter, 0, g)
	g.Master.Fill(keys)
	g.CatchUp()
	offBeat()
	// Redis's default, which the lab otherwise sets to 0.
	g.Master.Restart("--repl-diskless-sync-delay", "5")
	return keysLost(tr.settled(g.All()...))
}

func emptyReplica(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 1)
	tr.watch(downAfter, 0, g)
	g.Master.Fill(keys)
	g.Master.Do("SAVE")
	offBeat()
	replica := g.Replicas[0]
	replica.Kill()
	g.Master.Kill()
	replica.Start()
	promoted := lab.Poll(15*time.Second, replica.IsMaster) == nil
	g.Master.Start()
	lost, kept := keysLost(tr.settled(g.All()...))
	return either(promoted, "promotes it; ", "waits; ") + lost, kept && !promoted
}

func restartedUnderWrites(t *testing.T, tr *trio) (string, bool) {
	// Redis's defaults, which the lab otherwise sets to 0.
	g := lab.StartGroup(t, 2, lab.Config("appendonly yes", "shutdown-timeout 10", "repl-diskless-sync-delay 5"))
	tr.watch(downAfter, 0, g)
	w := lab.StartWriter(t, lab.WriterConfig{Lookup: tr.lookup()})
	offBeat()
	g.Master.Stop()
	g.Master.Start()
	master := tr.settled(g.All()...)
	w.Progress(100)
	w.Stop()
	return writesLost(w, master, "writes")
}

func staleReplica(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 1, lab.Proxied())
	tr.watch(downAfter, 0, g)
	g.Master.Proxy.Cut(g.Replicas[0])
	g.Master.Fill(keys)
	time.Sleep(time.Minute)
	g.Master.Freeze()
	promoted := lab.Poll(10*time.Second, g.Replicas[0].IsMaster) == nil
	g.Master.Thaw()
	g.Master.Proxy.Heal()
	lost, kept := keysLost(tr.settled(g.All()...))
	return either(promoted, "promotes it; ", "waits; ") + lost, kept && !promoted
}

// confirmWithout has a thousand writes confirmed by WAIT 1 while one replica receives nothing.
func confirmWithout(t *testing.T, tr *trio, g *lab.Group, behind *lab.Redis) *lab.Writer {
	offBeat()
	g.Master.Proxy.BlackHole(behind)
	w := lab.StartWriter(t, lab.WriterConfig{Lookup: tr.lookup(), Wait: 1, Interval: 2 * time.Millisecond})
	w.Progress(1000)
	w.Stop()
	return w
}

func favouriteLags(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 1, lab.Proxied())
	favourite := g.AddReplica(lab.Config("replica-priority 10"))
	tr.watch(downAfter, 0, g)
	w := confirmWithout(t, tr, g, favourite)
	g.Master.Kill()
	g.Master.Proxy.Heal()
	master := tr.settled(g.Replicas...)
	lost, kept := writesLost(w, master, "confirmed writes")
	return either(master == favourite, "promotes it; ", "promotes the other; ") + lost, kept && master == favourite
}

func holderAway(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 2, lab.Proxied())
	tr.watch(downAfter, 1, g)
	holder := g.Replicas[0]
	w := confirmWithout(t, tr, g, g.Replicas[1])
	holder.Freeze()
	g.Master.Kill()
	g.Master.Proxy.Heal()
	time.Sleep(6 * time.Second)
	holder.Thaw()
	return writesLost(w, tr.settled(g.Replicas...), "confirmed writes")
}

const partitionTime = 10 * time.Second

func blindCoordinators(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 2, lab.Proxied())
	tr.watch(downAfter, 0, g)
	w := lab.StartWriter(t, lab.WriterConfig{Lookup: tr.lookup()})
	offBeat()
	g.Master.Proxy.BlackHole(tr.peer())
	time.Sleep(partitionTime)
	g.Master.Proxy.Heal()
	master := tr.settled(g.All()...)
	w.Stop()
	lost, kept := writesLost(w, master, "writes")
	return either(master == g.Master, "holds; ", "fails over; ") + lost, kept && master == g.Master
}

func masterCutOff(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 2, lab.Proxied())
	tr.watch(downAfter, 1, g)
	plain := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(g.Master.DirectAddr)})
	careful := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(g.Master.DirectAddr), Wait: 1})
	careful.Progress(100)
	offBeat()
	cut := time.Now()
	g.Master.Proxy.BlackHole()
	time.Sleep(partitionTime)
	plain.Stop()
	careful.Stop()
	g.Master.Proxy.Heal()

	acks := plain.Acks()
	wrote := acks[len(acks)-1].At.Sub(cut)
	outcome := fmt.Sprintf("stops taking writes after %.1f s; ", wrote.Seconds())
	if wrote > partitionTime-time.Second {
		outcome = "takes writes throughout; "
	}
	master := tr.settled(g.All()...)
	unconfirmed, _ := writesLost(plain, master, "unconfirmed writes")
	confirmed, kept := writesLost(careful, master, "confirmed writes")
	return outcome + unconfirmed + "; " + confirmed, kept && wrote <= 4500*time.Millisecond
}

func stranger(t *testing.T, tr *trio) (string, bool) {
	g := lab.StartGroup(t, 2)
	tr.watch(downAfter, 0, g)
	elsewhere := lab.StartRedis(t)
	elsewhere.Fill(keys)
	elsewhere.Do("SAVE")
	elsewhere.Kill()
	offBeat()
	g.Replicas[1].Kill()
	newcomer := lab.StartRedis(t, lab.OnPort(g.Replicas[1].Port), lab.Config("dir "+elsewhere.Dir))
	// Sentinel acts at its first INFO round that comes 8 s or more after it saw the role.
	taken := lab.Poll(25*time.Second, func() error { return newcomer.Follows(g.Master.Addr) }) == nil
	lost, kept := keysLost(newcomer)
	return either(taken, "makes it a replica; ", "leaves it alone; ") + lost, kept && !taken
}

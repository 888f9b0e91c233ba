package e2e

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

var (
	seed   = flag.Uint64("seed", 0, "the seed of TestOrdinaryEvents and TestGatewayAnswersAsRedisDoes, or 0 for a new one")
	rounds = flag.Int("rounds", 1, "how often TestOrdinaryEvents deals each event to each group")
)

// ordinary is a group in everyday service, under a writer that looks the master up.
type ordinary struct {
	watched
	random *rand.Rand
	// kept is a key of persistence.
	kept    string
	minAcks int
	writer  *lab.Writer

	// master is the one from before the event under way, and shared is the last write that every server then had.
	master *lab.Redis
	shared int
	// lost holds the writes that earlier events explained.
	lost map[int]bool
}

// An excuse reports whether an event explains the loss of a write.
type excuse func(lab.Ack) bool

func noExcuse(lab.Ack) bool { return false }

var ordinaryEvents = map[string]func(*ordinary) excuse{
	"the master crashes":     (*ordinary).crashMaster,
	"a replica crashes":      (*ordinary).crashReplica,
	"the master's VM pauses": (*ordinary).pauseMaster,
	"a replica's VM pauses":  (*ordinary).pauseReplica,
	"a rolling restart":      (*ordinary).rollingRestart,
	"a new replica":          (*ordinary).newReplica,
	"a cold start":           (*ordinary).coldStart,
}

const ordinaryDownAfter = 2 * time.Second

func TestOrdinaryEventsNeedNoOperator(t *testing.T) {
	t.Parallel()
	seed := *seed
	if seed == 0 {
		seed = rand.Uint64N(1e9) + 1
	}
	t.Logf("-seed %d", seed)
	for i, kept := range slices.Sorted(maps.Keys(persistence)) {
		for minAcks := range 2 {
			t.Run(fmt.Sprint("with ", kept, " and min-acks ", minAcks), func(t *testing.T) {
				t.Parallel()
				o := &ordinary{random: rand.New(rand.NewPCG(seed, uint64(2*i+minAcks))), kept: kept, minAcks: minAcks, lost: map[int]bool{}}
				settings := api.SettingsPatch{MinAcks: &minAcks, DownAfter: lab.Duration(ordinaryDownAfter)}
				nodes := 1 + 2*o.random.IntN(2)
				o.watched = watchGroup(t, nodes, lab.StartGroup(t, 2, persistence[kept]), settings, lab.Flags("--election-timeout", "500ms"))
				o.writer = lab.StartWriter(t, lab.WriterConfig{Lookup: o.Lookup("cache"), Wait: minAcks, Interval: 10 * time.Millisecond})
				o.heal(noExcuse)
				for range *rounds {
					for _, name := range shuffled(o.random, slices.Sorted(maps.Keys(ordinaryEvents))) {
						t.Logf("%s %s, under %s", time.Now().Format("15:04:05.000"), name, o.master.Addr)
						o.heal(ordinaryEvents[name](o))
					}
				}
				t.Logf("%d of %d writes were lost, each with an excuse", len(o.lost), len(o.writer.Acks()))
			})
		}
	}
}

func shuffled[T any](random *rand.Rand, items []T) []T {
	random.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	return items
}

// heal waits until the group is whole and takes writes, and accounts for every one that is missing.
func (o *ordinary) heal(excused excuse) {
	o.t.Helper()
	o.master = o.settled()
	o.quarantinedNothing()
	o.Healthy("cache", len(o.Replicas))
	o.inSync(o.All()...)
	o.filed()
	latest := o.writer.Progress(10 + o.random.IntN(40))
	for _, ack := range o.writer.Missing(o.master) {
		if !o.lost[ack.N] && !excused(ack) {
			o.t.Fatalf("%s lacks the write %s; every server had those up to %d", o.master.Addr, ack, o.shared)
		}
		o.lost[ack.N] = true
	}
	for _, r := range o.Except(o.master) {
		r.CatchUp(o.master)
	}
	o.shared = latest.N
}

func (o *ordinary) replica() *lab.Redis { return shuffled(o.random, o.Except(o.master))[0] }

// outage lasts for a random time up to twice down-after, or until the master has been replaced.
func (o *ordinary) outage() {
	_ = lab.Poll(time.Duration(o.random.Int64N(int64(2*ordinaryDownAfter))), func() error {
		_, err := o.Check("cache", func(g api.Group) error {
			if g.Master == o.master.Addr {
				return errors.New("the master is unchanged")
			}
			return nil
		})
		return err
	})
}

// unreplicated excuses the unconfirmed writes that the master may have been alone in having.
func (o *ordinary) unreplicated() excuse {
	master, shared := o.master.Addr, o.shared
	return func(ack lab.Ack) bool { return o.minAcks == 0 && ack.Addr == master && ack.N > shared }
}

// crash has a server come back at once, as under a supervisor, or after an outage. It returns the last
// write that can have been under way when it died.
func (o *ordinary) crash(r *lab.Redis) (last int) {
	r.Kill()
	last = o.underWay()
	if o.random.IntN(2) == 0 {
		o.outage()
	}
	r.Start(slowSync...)
	return last
}

// underWay is the write that the writer may have had acknowledged and not yet recorded.
func (o *ordinary) underWay() int {
	acks := o.writer.Acks()
	return acks[len(acks)-1].N + 1
}

func (o *ordinary) crashMaster() excuse {
	unreplicated, last := o.unreplicated(), o.crash(o.master)
	return func(ack lab.Ack) bool { return unreplicated(ack) && ack.N <= last }
}

func (o *ordinary) crashReplica() excuse {
	o.crash(o.replica())
	return noExcuse
}

func (o *ordinary) pause(r *lab.Redis) {
	r.Freeze()
	o.outage()
	r.Thaw()
}

func (o *ordinary) pauseMaster() excuse {
	o.pause(o.master)
	return o.unreplicated()
}

func (o *ordinary) pauseReplica() excuse {
	o.pause(o.replica())
	return noExcuse
}

func (o *ordinary) rollingRestart() excuse {
	for i, r := range shuffled(o.random, o.All()) {
		if i > 0 {
			o.heal(noExcuse)
		}
		r.Stop()
		r.Start(slowSync...)
	}
	return noExcuse
}

// newReplica grows the group to four servers, and from then on replaces one at the same address.
func (o *ordinary) newReplica() excuse {
	if len(o.Replicas) < 3 {
		o.Replicas = append(o.Replicas, lab.StartRedis(o.t, persistence[o.kept], lab.ReplicaOf(o.master.Addr)))
		return noExcuse
	}
	r := o.replica()
	r.Stop()
	r.Wipe()
	r.ResetConfig()
	r.Start("--replicaof", o.master.Host, fmt.Sprint(o.master.Port))
	return noExcuse
}

// coldStart stops the nodes and then the servers, and starts them all in any order.
func (o *ordinary) coldStart() excuse {
	o.Kill()
	starts := []func(){o.Start}
	for _, r := range shuffled(o.random, o.All()) {
		r.Stop()
		starts = append(starts, func() { r.Start(slowSync...) })
	}
	last := o.underWay()
	for _, start := range shuffled(o.random, starts) {
		start()
	}
	return func(ack lab.Ack) bool { return o.kept == "no persistence" && ack.N <= last }
}

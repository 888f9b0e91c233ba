//go:build chaos && linux

package chaos

import (
	"maps"
	"slices"
	"testing"
	"time"
)

// story plays events into a ledger by hand, on a clock of its own. The master is m, and r and s follow it.
type story struct {
	*ledger
	now     time.Time
	m, r, s *holder
}

func newStory() *story {
	y := &story{ledger: &ledger{terms: tightTerms(1)}, now: time.Unix(1e9, 0)}
	y.m, y.r, y.s = y.addHolder("m", "m"), y.addHolder("r", "r"), y.addHolder("s", "s")
	y.boot(y.m, "")
	y.boot(y.r, "m")
	y.boot(y.s, "m")
	y.allRecovered()
	y.take(y.m, 5*time.Second, y.r, y.s)
	return y
}

func (y *story) pass(d time.Duration) { y.now = y.now.Add(d) }

func (y *story) boot(h *holder, upstream string) {
	y.pass(time.Millisecond)
	y.started(h, upstream, y.now)
	y.reached(h, true, y.now)
}

// take has a master take 100 writes a second, which reach the replicas given.
func (y *story) take(master *holder, d time.Duration, replicas ...*holder) (writes []*write) {
	for range d / (10 * time.Millisecond) {
		y.pass(10 * time.Millisecond)
		writes = append(writes, y.sending(nil, master))
		y.acknowledged(writes[len(writes)-1], y.now)
	}
	for _, h := range replicas {
		y.sync(h, master, 0)
	}
	return writes
}

func (y *story) takeConfirmed(master *holder, d time.Duration, replica *holder) {
	for _, w := range y.take(master, d, replica) {
		y.confirm(w)
	}
}

// sync gives h the data of the source, after that many more REPLICAOF commands.
func (y *story) sync(h, source *holder, orders int64) {
	p := h.life()
	if y.pass(time.Millisecond); orders > 0 {
		y.record(h, reading{began: y.now, at: y.now, held: y.holdings(h), upstream: source.addr, orders: p.orders + orders})
	}
	y.record(h, reading{began: y.now, at: y.now, held: y.holdings(source), upstream: source.addr, orders: p.orders})
}

func (y *story) overwrite(h, source *holder) { y.sync(h, source, 1) }

// restart brings a server back as a master, with the data that like has, or with none.
func (y *story) restart(h *holder, from origin, like *holder) {
	var kept bitmap
	if like != nil {
		kept = y.holdings(like)
	}
	y.ended(h, from, kept, y.now)
	y.boot(h, "")
}

// TestJudge holds each bound and each limit to a case on either side of it.
func TestJudge(t *testing.T) {
	const short, long = 500 * time.Millisecond, 4 * time.Second
	replaced := func(d time.Duration) func(*story) {
		return func(y *story) {
			y.take(y.m, d)
			y.overwrite(y.m, y.r)
		}
	}
	restarted := func(d time.Duration) func(*story) {
		return func(y *story) {
			y.restart(y.m, fromLog, y.m)
			replaced(d)(y)
		}
	}
	truncated := func(d time.Duration) func(*story) {
		return func(y *story) {
			y.take(y.m, d, y.r)
			y.restart(y.m, fromLog, y.s)
			y.overwrite(y.r, y.m)
		}
	}
	rebooted := func(watched bool) func(*story) {
		return func(y *story) {
			y.reached(y.m, watched, y.now)
			y.take(y.m, long)
			y.restart(y.m, fromLog, y.m)
			y.overwrite(y.m, y.r)
		}
	}
	copied := func(after time.Duration, orders int64) func(*story) {
		return func(y *story) {
			y.restart(y.m, fromNothing, nil)
			y.restart(y.s, fromNothing, nil)
			y.pass(after)
			y.reached(y.r, true, y.now)
			y.sync(y.r, y.m, orders)
		}
	}
	confirmed := func(holderRestarts bool) func(*story) {
		return func(y *story) {
			y.takeConfirmed(y.m, short, y.r)
			if y.restart(y.m, fromLog, y.s); holderRestarts {
				y.restart(y.r, fromLog, y.r)
			}
			y.overwrite(y.r, y.m)
		}
	}
	confirmedByNewcomer := func(seen bool) func(*story) {
		return func(y *story) {
			y.restart(y.r, fromLog, y.r)
			y.pass(long)
			y.reached(y.r, seen, y.now)
			y.takeConfirmed(y.m, short, y.r)
			y.restart(y.r, fromNothing, nil)
			y.overwrite(y.m, y.s)
		}
	}
	for name, c := range map[string]struct {
		play func(*story)
		want fate
	}{
		"a replaced master with few writes":          {replaced(short), beyondFork},
		"a replaced master with many":                {replaced(2 * time.Second), outOfBounds},
		"a restarted master that served briefly":     {restarted(2 * time.Second), afterBoot},
		"a restarted master that served for long":    {restarted(long), outOfBounds},
		"a file that lacks a second":                 {truncated(time.Second), lastWrites},
		"a file that lacks more":                     {truncated(long), outOfBounds},
		"a file written out of reach":                {rebooted(false), unstamped},
		"a file written within reach":                {rebooted(true), outOfBounds},
		"a replica that copies at once":              {copied(short, 0), selfCopied},
		"a replica that is left to copy":             {copied(long, 0), outOfBounds},
		"a replica that is told to copy":             {copied(short, 1), outOfBounds},
		"confirmed, and every holder restarted":      {confirmed(true), lastWrites},
		"confirmed, and a holder never stopped":      {confirmed(false), outOfBounds},
		"confirmed by a replica that was never seen": {confirmedByNewcomer(false), beyondFork},
		"confirmed by a replica that a leader saw":   {confirmedByNewcomer(true), outOfBounds},
		"a fault that destroys the only copy": {func(y *story) {
			y.take(y.m, long)
			y.restart(y.m, fromSnapshot, y.r)
			y.overwrite(y.m, y.r)
		}, destroyed},
		"an operator who gives a copy up": {func(y *story) {
			y.take(y.m, long)
			y.giveUp(y.m, y.r)
			y.overwrite(y.m, y.r)
		}, givenUp},
		"another server that keeps the writes": {func(y *story) {
			y.take(y.m, long, y.s)
			y.overwrite(y.m, y.r)
		}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			y := newStory()
			c.play(y)
			if err := y.judge(); (err != nil) != (c.want == outOfBounds) {
				t.Errorf("the judge says %v", err)
			}
			got := slices.Collect(maps.Keys(y.tally().gone))
			if want := slices.DeleteFunc([]fate{c.want}, func(f fate) bool { return f == "" }); !slices.Equal(got, want) {
				t.Errorf("the writes were %q, want %q", got, want)
			}
		})
	}
}

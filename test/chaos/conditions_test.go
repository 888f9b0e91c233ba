//go:build chaos && linux

package chaos

import (
	"slices"
	"time"
)

// This file has the limits that Regent states: the losses that no coordinator could prevent. The schedule
// does not avoid them. The judge recognizes each by what the faults did, and counts it.

// noticeTime is how long a leader must reach a server before it is taken to have seen it and acted.
const noticeTime = 1500 * time.Millisecond

func lasted(began, now time.Time) bool { return !began.IsZero() && now.Sub(began) >= noticeTime }

// copiedUnseen reports whether the full sync that a reading shows was the replica's own doing, and came
// before a leader had had time to see both ends. It is its own doing if it followed that address from its
// config file, or from before the process now there had started.
func (l *ledger) copiedUnseen(p *life, r reading) bool {
	source := l.holderAt(p.upstream)
	if source == nil || r.upstream != p.upstream && l.holderAt(r.upstream) != nil {
		return false
	}
	return p.orderedAt.Before(source.life().born) && p.seenFollowing != source.life()
}

// neverStamped reports whether the writes had come back from an append-only file, and no leader had reached
// their master for long enough to stamp any of them.
func neverStamped(o *overwrite, dropped []*write) bool {
	last := dropped[len(dropped)-1]
	if !slices.ContainsFunc(o.of.lives, func(p *life) bool { return p.from == fromLog && p.born.After(last.at) && p.born.Before(o.at) }) {
		return false
	}
	start := 0
	for i, w := range dropped {
		if !w.watched {
			start = i + 1
		} else if span(dropped[start:i+1]) > lastSecond {
			return false
		}
	}
	return start > 0
}

// confirmedUnseen reports whether the write reached a replica that started, attached and ended again with no
// leader to see it.
func (l *ledger) confirmedUnseen(w *write) bool {
	return l.anyLife(func(p *life) bool {
		return p != w.taker && !p.seen && p.born.Before(w.at) && p.ended.After(w.at) && p.had.has(w.n)
	})
}

package evidence

import (
	"sort"
	"time"
)

// maxTrail bounds the master's remembered offsets. The older half is thinned when it is reached.
const maxTrail = 128

// waypoint is an offset of the master, with the first and the last time that it was seen.
type waypoint struct {
	offset      int64
	first, last time.Time
}

func (l *Log) extendTrail(offset int64, at time.Time) {
	if n := len(l.trail); n > 0 && offset <= l.trail[n-1].offset {
		l.trail[n-1].last = at
		return
	}
	if len(l.trail) == maxTrail {
		thinned := l.trail[:0]
		for i, p := range l.trail {
			if i%2 == 0 || i >= maxTrail/2 {
				thinned = append(thinned, p)
			}
		}
		l.trail = thinned
	}
	l.trail = append(l.trail, waypoint{offset, at, at})
}

// firstBeyond returns the index of the oldest waypoint that offset has not reached.
func (l *Log) firstBeyond(offset int64) int {
	return sort.Search(len(l.trail), func(i int) bool { return l.trail[i].offset > offset })
}

// Lag returns the age, at a given time, of the oldest master offset beyond the given one.
func (l *Log) Lag(offset int64, at time.Time) time.Duration {
	if i := l.firstBeyond(offset); i < len(l.trail) {
		return max(at.Sub(l.trail[i].first), 0)
	}
	return 0
}

// OffsetAt returns the master's offset as sampled on the tick of a given time, or the last before that.
// Against a later one, a replica would seem to lag by all that was written in between.
func (l *Log) OffsetAt(at time.Time) int64 {
	limit := at.Add(Tick / 2)
	if i := sort.Search(len(l.trail), func(i int) bool { return l.trail[i].first.After(limit) }); i > 0 {
		return l.trail[i-1].offset
	}
	return 0
}

// CaughtUpTo returns the latest time at which the master had no more than offset, or the zero time.
func (l *Log) CaughtUpTo(offset int64) time.Time {
	if i := l.firstBeyond(offset); i > 0 {
		return l.trail[i-1].last
	}
	return time.Time{}
}

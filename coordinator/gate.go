package coordinator

import "time"

// A node works on only so many visits at once, or Raft's heartbeats would queue behind thousands of them.
// One that takes longer than visitHold is waiting for its server, and no longer counts.
const (
	concurrentVisits = 64
	visitHold        = 25 * time.Millisecond
)

// gate has a token for each visit under way.
type gate chan struct{}

func (g gate) full() bool { return len(g) == cap(g) }

// enter waits for a visit's turn. The wait is not counted as the server's silence.
func (g gate) enter() (leave func()) {
	g <- struct{}{}
	free := func() { <-g }
	slow := time.AfterFunc(visitHold, free)
	return func() {
		if slow.Stop() {
			free()
		}
	}
}

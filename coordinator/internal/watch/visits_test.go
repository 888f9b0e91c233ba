package watch

import (
	"sync"
	"testing"

	"regent/failover"
)

func TestReplyThatCausesAPanicBecomesALocalFailure(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var taken []failover.Status
	(&connection{server: &server{}}).deliver(failover.Reply{Status: failover.Answered}, func(reply failover.Reply) {
		mu.Lock()
		defer mu.Unlock()
		if reply.Status == failover.Answered {
			t.Log(reply.Sample.RunID)
		}
		taken = append(taken, reply.Status)
	})
	if len(taken) != 1 || taken[0] != failover.Local {
		t.Errorf("the watcher was given %v", taken)
	}
}

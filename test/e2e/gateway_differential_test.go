package e2e

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

var dialogues = flag.Int("dialogues", 12, "how many random dialogues each part of TestGatewayAnswersAsRedisDoes has")

const diffPassword = "owner"

var diffConfig = lab.Config(
	"user alice on >apple ~* &* +@all",
	"user bob on >berry ~*:s* &*:c0 +@read +@connection +@transaction +subscribe +unsubscribe",
	"user carol off >cherry ~* +@all",
	// A blocked command times out at a tick.
	"hz 100",
)

// twins is a gateway, and a Redis of the same configuration that says what the gateway must answer.
type twins struct {
	watched
	gateway   *lab.Gateway
	reference *lab.Redis
	password  bool
	// switcher is nil while the master stays.
	switcher *switcher
	// plays numbers the key prefixes, and replies counts what has been compared.
	plays, replies atomic.Int64
}

func TestGatewayAnswersAsRedisDoes(t *testing.T) {
	t.Parallel()
	first := cmp.Or(*seed, rand.Uint64N(1e9)+1)
	t.Logf("-seed %d", first)
	for name, durable := range map[string]bool{"plain": false, "durable": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tw := startTwins(t, durable, durable == (first%2 == 0))
			t.Run("calm", func(t *testing.T) { tw.compareMany(t, first) })
			t.Run("switchovers", func(t *testing.T) {
				tw.switcher = startSwitcher(t, tw.watched)
				tw.compareMany(t, first)
				if tw.switcher.await(); tw.switcher.ended.Load() == 0 {
					t.Error("the master never moved")
				}
				t.Logf("%d switchovers", tw.switcher.ended.Load())
			})
		})
	}
}

func startTwins(t *testing.T, durable, password bool) *twins {
	options, settings := []lab.RedisOption{diffConfig, lab.Config("unixsocket " + referenceSocket)}, neverDown()
	// A starved machine is no reason for INDOUBT here.
	flags, env := []string{"--doubt-after", "20s", "--max-wait", "20s"}, []string(nil)
	if password {
		options, settings.Password = append(options, lab.Password(diffPassword)), new(diffPassword)
		env = []string{"REGENT_REDIS_PASSWORD=" + diffPassword}
	}
	if durable {
		flags, settings.MinAcks = append(flags, "--durable"), new(1)
	}
	// The reference has replicas for the sake of WAIT.
	tw := &twins{password: password, reference: lab.StartGroup(t, 2, options...).Master}
	tw.watched = watchGroup(t, 1, lab.StartGroup(t, 2, options...), settings)
	tw.gateway = tw.NewGateway("cache", lab.Host{}, flags...)
	tw.gateway.Env = append(tw.gateway.Env, env...)
	tw.gateway.Start()
	return tw
}

// compareMany runs dialogues side by side, so that they share the gateway's connections. It stops at a difference.
func (tw *twins) compareMany(t *testing.T, first uint64) {
	var (
		next    atomic.Int64
		differs atomic.Bool
		workers sync.WaitGroup
	)
	tw.replies.Store(0)
	for range 12 {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(*dialogues) && !differs.Load(); i = next.Add(1) - 1 {
				// The parity of a seed says whether there is a password, so all these have the same.
				seed := first + 2*uint64(i)
				scenes := make([]int, scenesInDialogue)
				for i := range scenes {
					scenes[i] = i
				}
				if err := tw.compare(seed, scenes, lab.Patience); err != nil && !differs.Swap(true) {
					t.Errorf("-seed %d -dialogues 1: %v", seed, tw.shorten(seed, scenes, err))
				}
			}
		})
	}
	workers.Wait()
	t.Logf("compared %d replies", tw.replies.Load())
}

// compare holds a dialogue with the reference and then with the gateway, on keys and channels of its own.
func (tw *twins) compare(seed uint64, scenes []int, patience time.Duration) error {
	lines := writeDialogue(seed, scenes, fmt.Sprint("p", tw.plays.Add(1)), tw.password)
	if err := recordDialogue(tw.reference, lines); err != nil {
		return fmt.Errorf("the reference: %w", err)
	}
	return tw.replay(seed, lines, patience)
}

// shorten leaves out each scene without which there is still a difference, and returns the last difference.
func (tw *twins) shorten(seed uint64, scenes []int, first error) error {
	shortest := first
	for i, start := len(scenes)-1, time.Now(); i >= 0 && time.Since(start) < lab.Patience; i-- {
		fewer := slices.Delete(slices.Clone(scenes), i, i+1)
		if err := tw.compare(seed, fewer, 3*time.Second); err != nil {
			scenes, shortest = fewer, err
		}
	}
	if len(scenes) == scenesInDialogue {
		return first
	}
	summary, _, _ := strings.Cut(first.Error(), "\n")
	return fmt.Errorf("%s\nwith only the scenes %v: %w", summary, scenes, shortest)
}

// switcher moves the master again and again until the test ends.
type switcher struct {
	begun, ended atomic.Int64
	stopped      atomic.Bool
}

func startSwitcher(t *testing.T, w watched) *switcher {
	s := &switcher{}
	var running sync.WaitGroup
	running.Go(func() {
		defer s.stopped.Store(true)
		for t.Context().Err() == nil {
			err := lab.Poll(lab.Patience, func() error {
				_, err := w.Check("cache", lab.IsHealthy(len(w.Replicas)))
				return err
			})
			if err != nil {
				t.Errorf("after %d switchovers: %v", s.ended.Load(), err)
				return
			}
			s.begun.Add(1)
			f, err := w.Nodes[0].Client.Failover(context.Background(), "cache", api.FailoverRequest{})
			switch {
			case err != nil:
				t.Errorf("a switchover: %v", err)
				return
			case f.Outcome == api.OutcomeDone:
				s.ended.Add(1)
			default:
				// A starved replica may not catch up in time. Clients must not notice that either.
				t.Log("a switchover was aborted:", f.Detail)
				s.begun.Add(-1)
			}
		}
	})
	t.Cleanup(running.Wait)
	return s
}

// await returns when a switchover has begun and ended. It gives up after a while.
func (s *switcher) await() {
	if s == nil {
		return
	}
	begun := s.begun.Load()
	_ = lab.Poll(lab.Patience, func() error {
		if s.ended.Load() <= begun && !s.stopped.Load() {
			return context.DeadlineExceeded
		}
		return nil
	})
}

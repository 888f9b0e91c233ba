package takeover

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// leader cannot reach the servers of each round in turn, and then those of the last.
type leader struct {
	rounds   [][]string
	asked    func()
	handedAt time.Time
}

func (l *leader) UnreachedByLeader(context.Context) ([]string, error) {
	l.asked()
	unreached := slices.Clone(l.rounds[0])
	if len(l.rounds) > 1 {
		l.rounds = l.rounds[1:]
	}
	return unreached, nil
}

func (l *leader) TransferLeadership(context.Context, string) error {
	l.handedAt, l.rounds = time.Now(), [][]string{nil}
	return nil
}

func TestFollowerTakesOverOnlyFromALeaderThatKeepsMissingAServerWhichAnswersIt(t *testing.T) {
	for name, c := range map[string]struct {
		rounds [][]string
		// silent no longer answers the follower, whose view has it in this state.
		silent, state string
		want          time.Duration
	}{
		"one server throughout":          {rounds: [][]string{{"a"}}, want: 3 * time.Second},
		"beside one that both miss":      {rounds: [][]string{{"a", "b"}}, silent: "b", state: "down", want: 3 * time.Second},
		"one that has just come back":    {rounds: [][]string{{"a"}, {"a"}, nil}},
		"another in each round":          {rounds: [][]string{{"a"}, {"b"}, {"a"}, {"b"}, nil}},
		"each misses another":            {rounds: [][]string{{"a"}}, silent: "b", state: "down"},
		"a death that it has yet to see": {rounds: [][]string{{"a"}}, silent: "a", state: "ok"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				began, published := time.Now(), view.New(false)
				published.SetCluster(api.Cluster{Node: "n2", Leader: "n1", Nodes: []api.Node{{Name: "n2", Voter: true}}})
				published.SetInTouchUntil(began.Add(time.Hour))
				l := &leader{rounds: c.rounds, asked: func() {
					g := &api.Group{Name: "g"}
					for _, addr := range []string{"a", "b"} {
						in := api.Instance{Addr: addr, State: "ok", LastReply: time.Now()}
						if addr == c.silent {
							in.State, in.LastReply = c.state, began
						}
						g.Instances = append(g.Instances, in)
					}
					published.SetGroup(&view.Entry{Group: g})
				}}
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
				defer cancel()
				Run(ctx, published, l, slog.New(slog.DiscardHandler))
				if got := max(l.handedAt.Sub(began), 0); got != c.want {
					t.Errorf("it took over after %s, want %s", got, c.want)
				}
			})
		})
	}
}

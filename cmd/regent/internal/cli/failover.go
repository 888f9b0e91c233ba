package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/cmd/regent/internal/display"
	"regent/coordinator/api"
)

const (
	followEvery = 25 * time.Millisecond
	defaultWait = 2 * time.Minute
	// blockedAfter is how long a failover may lack a fit replica before the operator gets the prompt back.
	blockedAfter = 3 * time.Second
)

func (a *app) failoverCommand() (cmd *cobra.Command) {
	var req api.FailoverRequest
	var wait time.Duration
	cmd = a.remoteCommand("failover GROUP", "Make a replica the master, losing nothing if the master is up", func(ctx context.Context, c *api.Client, args []string) (err error) {
		if cmd.Flags().Changed("to") {
			if req.To, err = config.ParseAddr(req.To); err != nil {
				return usagef("--to: %w", err)
			}
		}
		ctx, stop := interruptible(ctx)
		defer stop()
		req.NoWait = !req.DryRun
		f, err := c.Failover(ctx, args[0], req)
		patient := cmd.Flags().Changed("wait")
		if refusal := new(api.Error); patient && req == (api.FailoverRequest{NoWait: true}) && errors.As(err, &refusal) && refusal.Code == api.CodeInProgress {
			// The failover that is asked for has already begun, and the operator wants to see it through.
			if g, _ := c.Group(ctx, args[0]); g.Failover != nil {
				f, err = *g.Failover, nil
			}
		}
		switch {
		case errors.Is(err, context.Canceled) && !req.DryRun:
			return errors.New("interrupted; the failover may have begun, so look at `regent history` before you repeat it")
		case err != nil:
			return err
		case req.DryRun:
			a.show(f, func() { a.showPlan(f) })
			return nil
		}
		t := &tracker{app: a, client: c, wait: wait, patient: patient}
		f, lost := t.follow(ctx, f)
		return a.showOutcome(f, lost)
	})
	cmd.Long = `Make a replica the master, and show each step as it happens.

If the master is up, this is a switchover: writes pause for a moment and none
is lost. If it is down, Regent promotes a replica only when that is safe, and
otherwise says what it waits for. --force goes ahead regardless, and
--dry-run --force says what that loses.`
	cmd.Example = "  regent failover cache --dry-run\n  regent failover cache --to 127.0.0.1:6380"
	cmd.Flags().StringVar(&req.To, "to", "", "the replica to promote, as `HOST:PORT` (default: the best)")
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say what would happen, and change nothing")
	cmd.Flags().BoolVar(&req.Force, "force", false, "accept the loss that a dry run states")
	cmd.Flags().DurationVar(&wait, "wait", defaultWait, "follow it for this `DURATION`; if given, even while it is blocked")
	_ = cmd.RegisterFlagCompletionFunc("to", a.completeFromCluster([]string{"", "HOST:PORT"})) // It fails only for an unknown flag.
	return cmd
}

func (a *app) showPlan(f api.Failover) {
	if f.To == "" {
		a.out.Sayf("Dry run: a %s of %s would have no replica to promote yet. Nothing was changed.", f.Kind, f.Group)
	} else {
		a.out.Sayf("Dry run: a %s of %s would replace %s with %s. Nothing was changed.", f.Kind, f.Group, f.From, a.out.Paint(display.Bold, f.To))
	}
	if f.Detail != "" {
		a.out.Hang("  ", display.Safe(f.Detail))
	}
	a.out.Loss(f.Loss)
	a.out.Candidates(f.Candidates)
}

// tracker follows one failover through the history, which outlives a change of leader.
type tracker struct {
	*app
	client  *api.Client
	wait    time.Duration
	patient bool
	// shown is the failover as last printed.
	shown api.Failover
}

// follow returns the last that was seen of f, and an error if it has been out of sight since.
func (t *tracker) follow(ctx context.Context, f api.Failover) (_ api.Failover, lost error) {
	ctx, cancel := context.WithTimeout(ctx, t.wait)
	defer cancel()
	if !t.json {
		t.out.Linef("%s of %s from %s", t.out.Paint(display.Bold, map[bool]string{true: "Switchover", false: "Failover"}[f.Kind == "switchover"]), f.Group, f.From)
	}
	began, progressed := time.Now(), time.Now()
	for {
		if len(f.Steps) > len(t.shown.Steps) {
			progressed = time.Now()
		}
		t.print(f, time.Since(progressed))
		blocked := f.Phase == "park" && f.Detail != "" && time.Since(progressed) > blockedAfter
		if f.Outcome != api.OutcomeRunning || blocked && !t.patient {
			return f, lost
		}
		select {
		case <-ctx.Done():
			return f, lost
		case <-time.After(min(followEvery+time.Since(began)/20, 500*time.Millisecond)):
		}
		history, err := t.client.History(ctx, f.Group)
		if refusal := new(api.Error); errors.As(err, &refusal) && refusal.Code != api.CodeUnreachable && refusal.Code != api.CodeUnavailable {
			return f, err
		}
		if ctx.Err() == nil {
			lost = err
		}
		// Another node may be a little behind the one that answered last.
		if i := slices.IndexFunc(history, func(h api.Failover) bool { return h.ID == f.ID && len(h.Steps) >= len(f.Steps) }); i >= 0 {
			f = history[i]
		}
	}
}

// print writes what is new in f. What it waits for is news only once it has been idle for a moment.
func (t *tracker) print(f api.Failover, idle time.Duration) {
	if f.Outcome != api.OutcomeRunning || idle < 300*time.Millisecond {
		f.Detail = t.shown.Detail
	}
	if !t.json {
		if f.Loss != t.shown.Loss {
			t.out.Loss(f.Loss)
		}
		for _, step := range f.Steps[len(t.shown.Steps):] {
			t.out.Step(f.Started, step)
		}
		if f.Detail != "" && f.Detail != t.shown.Detail {
			t.out.Hang("  "+t.out.Paint(display.Warn, "Waiting:")+" ", display.Safe(f.Detail))
		}
	}
	t.shown = f
}

func (a *app) showOutcome(f api.Failover, lost error) error {
	var problem string
	switch {
	case f.Outcome == api.OutcomeDone:
		a.show(f, func() {
			a.out.Linef("%s %s is the master of %s (epoch %d) after %s.", a.out.Paint(display.Good, "Done."), a.out.Paint(display.Bold, f.To), f.Group, f.Epoch, display.Span(f.Ended.Sub(f.Started)))
			if f.Detail != "" {
				a.out.Hang("Note: ", display.Safe(f.Detail))
			}
		})
		return nil
	case f.Outcome == api.OutcomeAborted:
		problem = fmt.Sprintf("the %s was aborted: %s", f.Kind, f.Detail)
	case lost != nil:
		problem = fmt.Sprintf("lost sight of the %s, which may be going on: %v; see `regent history %s`", f.Kind, lost, f.Group)
	case f.Phase == "park" && f.Detail != "":
		problem = fmt.Sprintf("the failover is blocked: %s. It goes on by itself when it can; `regent failover %s --dry-run --force` says what forcing it would lose", f.Detail, f.Group)
	default:
		problem = fmt.Sprintf("the %s is still in phase %s (%s), and goes on without this command; see `regent history %s`", f.Kind, f.Phase, cmp.Or(f.Detail, "in progress"), f.Group)
	}
	a.show(f, func() {})
	a.printProblem(problem)
	return errReported
}

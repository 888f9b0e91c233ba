// Package hooks tells scripts and webhooks about a node's events. It only reads the event stream, so
// no hook can delay a failover.
package hooks

import (
	"context"
	"fmt"
	"log/slog"
	"sync"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// Hook tells something outside about one group's events, or about all groups' if Group is empty.
type Hook struct {
	Group, NotificationScript, ClientReconfigScript, Webhook string
}

// Runner runs a node's hooks.
type Runner struct {
	published *view.View
	logger    *slog.Logger
	hooks     []Hook
	scripts   *scripts
	webhooks  map[string]*webhook
	cursor    uint64
}

// notified holds the events for which Sentinel runs the notification script. The last stands for the
// rest of its -failover-abort-* family.
var notified = map[string]bool{
	"+switch-master": true, "+sdown": true, "-sdown": true, "+odown": true, "-odown": true,
	"+monitor": true, "-monitor": true, "+reset-master": true, "+set": true, "+new-epoch": true,
	"+try-failover": true, "+selected-slave": true, "+promoted-slave": true, "+failover-state-reconf-slaves": true,
	"+failover-end": true, "-failover-abort-no-good-slave": true, "-failover-abort": true,
}

// New checks the hooks. The Runner acts on the events published from now on.
func New(hooks []Hook, published *view.View, logger *slog.Logger) (*Runner, error) {
	r := &Runner{
		published: published, logger: logger, cursor: published.Events.Last(),
		scripts: newScripts(published, logger), webhooks: map[string]*webhook{},
	}
	for i, h := range hooks {
		var err error
		if h.NotificationScript, err = executable(h.NotificationScript); err != nil {
			return nil, fmt.Errorf("notification-script: %w", err)
		}
		if h.ClientReconfigScript, err = executable(h.ClientReconfigScript); err != nil {
			return nil, fmt.Errorf("client-reconfig-script: %w", err)
		}
		if h.Webhook != "" && r.webhooks[h.Webhook] == nil {
			if r.webhooks[h.Webhook], err = newWebhook(h.Webhook, logger.With("hook", i+1)); err != nil {
				return nil, fmt.Errorf("hook %d: %w", i+1, err)
			}
		}
		r.hooks = append(r.hooks, h)
	}
	return r, nil
}

// Run returns once ctx has ended and no script is running. Jobs that are still waiting are dropped.
func (r *Runner) Run(ctx context.Context) {
	if len(r.hooks) == 0 {
		<-ctx.Done()
		return
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { r.scripts.run(ctx) })
	for _, w := range r.webhooks {
		workers.Go(func() { w.run(ctx) })
	}
	for {
		events, more, missed := r.published.Events.After(r.cursor)
		if missed {
			r.logger.Warn("hooks fell behind the event stream and missed some events")
		}
		for _, e := range events {
			r.dispatch(e)
			r.cursor = e.ID
		}
		select {
		case <-more:
		case <-ctx.Done():
			return
		}
	}
}

// Pending returns the scripts that are running or waiting, oldest first. A nil Runner has none.
func (r *Runner) Pending() []Job {
	if r == nil {
		return nil
	}
	return r.scripts.pending()
}

func (r *Runner) dispatch(e api.Event) {
	cluster := r.published.Cluster()
	leader := cluster.Leader != "" && cluster.Leader == cluster.Node
	if e.Type == "-monitor" {
		r.scripts.forget(e.Group)
	}
	for _, h := range r.hooks {
		if h.Group != "" && h.Group != e.Group {
			continue
		}
		if h.ClientReconfigScript != "" && e.Type == "+switch-master" {
			r.scripts.reconfigure(h.ClientReconfigScript, e.Group, move{role: r.role(e, leader), from: e.From, to: e.To})
		}
		if h.NotificationScript != "" && e.Payload != "" && notified[e.Type] {
			r.scripts.notify(h.NotificationScript, e)
		}
		if h.Webhook != "" {
			r.webhooks[h.Webhook].add(notice{Event: e, Node: cluster.Node, Leader: leader})
		}
	}
}

// role makes every node an observer of a failover that Regent only followed: a script that
// acts only as leader has already run on the Sentinel that led it.
func (r *Runner) role(e api.Event, leader bool) string {
	if g := r.published.Group(e.Group); leader && (g == nil || !followed(g, e.Epoch)) {
		return "leader"
	}
	return "observer"
}

// followed reports whether the epoch's master was chosen by something other than Regent.
func followed(g *view.Entry, epoch uint64) bool {
	for _, f := range g.History {
		if f.Epoch == epoch {
			return f.Cause == "outside"
		}
	}
	return g.Paused
}

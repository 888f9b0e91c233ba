package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/display"
	"regent/coordinator/api"
)

const noGroups = "No groups yet. Add one with `regent group add NAME HOST:PORT`."

func (a *app) statusCommand() *cobra.Command {
	var check bool
	cmd := a.remoteCommand("status [GROUP]", "Show the nodes, and each group with its health and gateways", func(ctx context.Context, c *api.Client, args []string) error {
		cluster, err := c.Cluster(ctx)
		if err != nil {
			return err
		}
		groups, err := groupsNamed(ctx, c, optional(args))
		if err != nil {
			// If the nodes are in trouble, they are what the operator most needs to see.
			if !a.json && len(cluster.Problems()) > 0 {
				a.out.Cluster(cluster)
			}
			return err
		}
		status := map[string]any{"cluster": cluster, "groups": orEmpty(groups)}
		gateways := a.gateways(ctx, c, optional(args))
		if len(gateways) > 0 {
			status["gateways"] = gateways
		}
		a.show(status, func() {
			byGroup := map[string][]api.Gateway{}
			for _, g := range gateways {
				byGroup[g.Group] = append(byGroup[g.Group], g)
			}
			a.out.Cluster(cluster)
			for _, g := range groups {
				a.out.Blank()
				a.out.Group(g)
				a.out.Gateways(byGroup[g.Name])
			}
			if len(groups) == 0 && cluster.Leader != "" {
				a.out.Blank()
				a.out.Linef(noGroups)
			}
		})
		if check && (len(cluster.Problems()) > 0 || slices.ContainsFunc(groups, troubled)) {
			return errReported
		}
		return nil
	})
	cmd.Flags().BoolVar(&check, "check", false, "exit 1 if there is no leader, a node is not ok, or a group is not healthy or has a warning")
	return cmd
}

// gateways never fails the command, for the rest of the status matters more.
func (a *app) gateways(ctx context.Context, c *api.Client, group string) []api.Gateway {
	ctx, cancel := context.WithTimeout(ctx, a.remote.timeout)
	defer cancel()
	gateways, err := c.Gateways(ctx, group)
	// A node whose release has no gateways does not know the route.
	if refusal, ok := errors.AsType[*api.Error](err); err != nil && (!ok || refusal.Code != api.CodeNotFound) {
		a.diag.Linef("%s the gateways cannot be listed: %s", a.diag.Paint(display.Warn, "note:"), err)
	}
	return gateways
}

// troubled also holds for a group that serves well today and could not fail over.
func troubled(g api.Group) bool {
	return g.State != api.StateHealthy || slices.ContainsFunc(g.Diagnoses, func(d api.Diagnosis) bool { return d.Severity != api.SeverityNote })
}

// groupsNamed returns one group, or all of them if the name is empty.
func groupsNamed(ctx context.Context, c *api.Client, name string) ([]api.Group, error) {
	if name == "" {
		return c.Groups(ctx)
	}
	g, err := c.Group(ctx, name)
	return []api.Group{g}, err
}

func (a *app) masterCommand() *cobra.Command {
	var query api.MasterQuery
	cmd := a.remoteCommand("master GROUP", "Print the master's host:port and nothing else", func(ctx context.Context, c *api.Client, args []string) error {
		master, err := c.Master(ctx, args[0], query)
		if err == nil {
			a.show(master, func() { a.out.Linef("%s", master.Addr) })
		}
		return err
	})
	cmd.Flags().BoolVar(&query.Consistent, "consistent", false, "check the answer with a quorum")
	cmd.Flags().BoolVar(&query.Stale, "stale", false, "accept an answer that the node cannot vouch for")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if query.Consistent && query.Stale {
			return usagef("--consistent and --stale contradict each other; keep one")
		}
		return nil
	}
	return cmd
}

func (a *app) replicasCommand() *cobra.Command {
	var query api.ReplicaQuery
	cmd := a.remoteCommand("replicas GROUP", "List the replicas that are fit to read from", func(ctx context.Context, c *api.Client, args []string) error {
		if query.MaxLag < 0 || query.All && query.MaxLag > 0 {
			return usagef("--max-lag must be positive, and cannot go with --all")
		}
		list, err := c.Replicas(ctx, args[0], query)
		if err != nil {
			return err
		}
		a.show(list, func() {
			switch {
			case len(list.Replicas) > 0:
				a.out.Replicas(list.Replicas)
			case query.All:
				a.diag.Linef("%s has no replicas.", args[0])
			default:
				a.diag.Linef("No replica of %s is fit to read from; --all says why.", args[0])
			}
		})
		return nil
	})
	cmd.Flags().BoolVar(&query.All, "all", false, "include those that are not fit, with the reason")
	cmd.Flags().DurationVar(&query.MaxLag, "max-lag", 0, "leave out those that lag by more than this `DURATION`")
	cmd.Flags().BoolVar(&query.FallbackToMaster, "fallback-master", false, "give the master if no replica is fit")
	return cmd
}

func (a *app) eventsCommand() *cobra.Command {
	var follow bool
	var limit uint
	cmd := a.remoteCommand("events [GROUP]", "Show recent events, or follow new ones", func(ctx context.Context, c *api.Client, args []string) error {
		ctx, stop := interruptible(ctx)
		defer stop()
		query := api.EventQuery{Group: optional(args)}
		wanted := func(e api.Event) bool { return a.json || query.Group != "" || !display.Echo(e) }
		var recent []api.Event
		err := c.Events(ctx, query, func(e api.Event) error {
			if query.After = e.ID; wanted(e) {
				recent = append(recent, e)
			}
			return nil
		})
		if err != nil {
			return err
		}
		for _, e := range newest(a, recent, limit, "event", true) {
			if err := a.showEvent(e); err != nil {
				return err
			}
		}
		if !follow {
			if len(recent) == 0 && !a.json {
				a.diag.Linef("No events since this node started.")
			}
			return nil
		}
		// With no event yet, following from the very first id leaves no gap after the request above.
		query.After, query.Follow, query.Contact = max(query.After, 1), true, a.reportContact()
		err = c.Events(ctx, query, func(e api.Event) error {
			if !wanted(e) {
				return nil
			}
			return a.showEvent(e)
		})
		if errors.Is(err, context.Canceled) {
			return nil
		}
		return err
	})
	cmd.Long = "Show the events that a node has seen since it started.\nWith --json, each is one line."
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing events as they happen, through the loss of a node")
	cmd.Flags().UintVarP(&limit, "limit", "n", 100, "show the last `N` past events, or all at 0")
	return cmd
}

func (a *app) showEvent(e api.Event) error {
	if a.json {
		a.out.JSONLine(e)
	} else {
		a.out.Event(e)
	}
	return a.out.Err()
}

// reportContact tells the reader of a stream when silence does not mean that nothing has happened.
func (a *app) reportContact() func(error) {
	lost := false
	return func(err error) {
		if err != nil {
			a.diag.Linef("%s (%s); trying the nodes in turn", a.diag.Paint(display.Warn, "Lost contact"), err)
		} else if lost {
			a.diag.Linef("Back in contact.")
		}
		lost = err != nil
	}
}

// newest cuts a list down to limit items, and says so if that leaves any out.
func newest[T any](a *app, list []T, limit uint, noun string, oldestFirst bool) []T {
	if limit == 0 || uint(len(list)) <= limit {
		return list
	}
	a.diag.Linef("Showing the last %d of %s; --limit 0 shows all.", uint64(limit), display.Count(len(list), noun))
	if oldestFirst {
		return list[uint(len(list))-limit:]
	}
	return list[:limit]
}

func (a *app) historyCommand() *cobra.Command {
	var limit uint
	cmd := a.remoteCommand("history [GROUP]", "Show past failovers with their causes, candidates and step times", func(ctx context.Context, c *api.Client, args []string) error {
		failovers, err := c.History(ctx, optional(args))
		if err != nil {
			return err
		}
		failovers = newest(a, failovers, limit, "failover", false)
		a.show(map[string]any{"failovers": orEmpty(failovers)}, func() {
			if len(failovers) == 0 {
				a.out.Linef("No failovers yet.")
			}
			// The newest comes last, next to the prompt.
			for i, f := range slices.Backward(failovers) {
				if a.out.Failover(f); i > 0 {
					a.out.Blank()
				}
			}
		})
		return nil
	})
	cmd.Flags().UintVarP(&limit, "limit", "n", 0, "show only the last `N`")
	return cmd
}

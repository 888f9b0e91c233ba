package sentinel

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/view"
)

const (
	operationTimeout = 15 * time.Second
	// removalMemory is how long REMOVE of a group that is already gone still succeeds.
	removalMemory = 10 * time.Minute
)

// change runs an operation and answers OK, or its error under Sentinel's prefix for it. The node's own
// view is never consulted first: it may not yet show what the client just did on another node.
func (c *conn) change(operation func(ctx context.Context) error) {
	ctx, cancel := context.WithTimeout(c.ctx, operationTimeout)
	defer cancel()
	c.releaseOutput()
	c.client.Enter(admission.Operating)
	if err := operation(ctx); err != nil {
		c.refuse(err)
	} else {
		c.out.ok()
	}
}

func (c *conn) refuse(err error) {
	switch code(err) {
	case api.CodeNotFound:
		c.out.fail(errNoSuchMaster)
	case api.CodeInProgress:
		c.out.fail("INPROG Failover already in progress: %v", err)
	case api.CodeNoCandidate:
		c.out.fail("NOGOODSLAVE No suitable replica to promote: %v", err)
	default:
		c.out.fail("ERR %v", err)
	}
}

func code(err error) string {
	if known, ok := errors.AsType[*api.Error](err); ok {
		return known.Code
	}
	return ""
}

func (c *conn) monitor(args [][]byte) {
	name := string(args[0])
	port, portErr := strconv.Atoi(string(args[2]))
	quorum, quorumErr := strconv.Atoi(string(args[3]))
	spec := api.GroupSpec{Addr: net.JoinHostPort(string(args[1]), number(port)), AllowUnreachable: true}
	spec.Quorum = &quorum
	switch {
	case quorumErr != nil:
		c.out.fail("ERR Invalid quorum")
	case portErr != nil:
		c.out.fail("ERR Invalid port")
	case quorum < 1:
		c.out.fail("ERR Quorum must be 1 or greater.")
	case port < 1 || port > 65535:
		c.out.fail("ERR Invalid port number.")
	default:
		c.change(func(ctx context.Context) error {
			_, err := c.Ops.AddGroup(ctx, name, spec)
			if code(err) == api.CodeConflict && c.Ops.Sync(ctx) == nil && c.View.Group(name) != nil {
				return api.Errorf(api.CodeConflict, "Duplicate master name. %v", err)
			}
			return err
		})
	}
}

// remove succeeds for a group that was just removed, because scripts written for Sentinel repeat the
// command on every node. A name that was never there is still an error.
func (c *conn) remove(args [][]byte) {
	name := string(args[0])
	c.change(func(ctx context.Context) error {
		err := c.Ops.RemoveGroup(ctx, name)
		if code(err) == api.CodeNotFound && c.Ops.Sync(ctx) == nil && c.removedLately(name) {
			return nil
		}
		return err
	})
}

func (s *server) removedLately(name string) bool {
	events, _, _ := s.View.Events.After(0)
	return slices.ContainsFunc(events, func(e api.Event) bool {
		return e.Type == "-monitor" && e.Group == name && time.Since(e.Time) < removalMemory
	})
}

func (c *conn) reset(args [][]byte) {
	ctx, cancel := context.WithTimeout(c.ctx, operationTimeout)
	defer cancel()
	var count int64
	for _, g := range c.View.Groups() {
		if !matchGlob(string(args[0]), g.Name) {
			continue
		}
		if err := c.Ops.ResetGroup(ctx, g.Name); err == nil {
			count++
		} else if code(err) != api.CodeNotFound {
			c.out.fail("ERR cannot reset %s, after %d others: %v", g.Name, count, err)
			return
		}
	}
	c.out.integer(count)
}

// failover is the lossless switchover with or without COORDINATED, and never forces a loss.
func (c *conn) failover(args [][]byte) {
	if len(args) == 2 && !is(args[1], "coordinated") {
		c.out.fail("ERR Unknown failover option specified")
		return
	}
	c.change(func(ctx context.Context) error {
		f, err := c.Ops.Failover(ctx, string(args[0]), api.FailoverRequest{NoWait: true})
		switch {
		case code(err) == api.CodeRefused:
			return api.Errorf(api.CodeNoCandidate, "%v", err)
		case code(err) == api.CodeInProgress && awaitsCandidate(c.View.Group(string(args[0]))):
			return api.Errorf(api.CodeNoCandidate, "%v", err)
		case err == nil && f.Outcome == api.OutcomeAborted:
			return errors.New("the failover was aborted: " + f.Detail)
		}
		return err
	})
}

// awaitsCandidate reports whether the group's failover is waiting for a replica that it may promote. Sentinel
// aborts such a failover, and so has none in progress.
func awaitsCandidate(g *view.Entry) bool {
	if g == nil || g.Failover == nil || g.Failover.Phase != "park" {
		return false
	}
	answers := func(r api.Instance) bool { return r.State != "down" && r.State != "unreachable" }
	return g.Failover.Detail != "" || !slices.ContainsFunc(replicasOf(g), answers)
}

// setOptions applies all the options or none.
func (c *conn) setOptions(args [][]byte) {
	var patch api.SettingsPatch
	for rest := texts(args[1:]); len(rest) > 0; {
		option, count := strings.ToLower(rest[0]), 1
		if option == "rename-command" {
			count = 2
		}
		err := errUnknownOption
		if len(rest) > count {
			err = setOption(&patch, option, rest[1:1+count])
		}
		switch {
		case errors.Is(err, errUnknownOption):
			c.out.fail("ERR Unknown option or number of arguments for SENTINEL SET '%.128s'", rest[0])
		case errors.Is(err, errScriptOption):
			c.out.fail("ERR %v", err)
		case err != nil:
			c.out.fail("ERR Invalid argument '%.128s' for SENTINEL SET '%s': %v", rest[1], rest[0], err)
		default:
			rest = rest[1+count:]
			continue
		}
		return
	}
	c.change(func(ctx context.Context) error { return c.Ops.SetGroup(ctx, string(args[0]), patch) })
}

var (
	errUnknownOption = errors.New("unknown option")
	errScriptOption  = errors.New("Reconfiguration of scripts path is denied for security reasons: hooks are set only in a node's own file") //nolint:staticcheck // Sentinel's words.
)

func setOption(patch *api.SettingsPatch, option string, values []string) (err error) {
	var n int
	switch option {
	case "down-after-milliseconds":
		n, err = atLeast(1, values[0])
		patch.DownAfter = new(api.Duration(time.Duration(n) * time.Millisecond))
	case "failover-timeout":
		n, err = atLeast(1, values[0])
		patch.FailoverTimeout = new(api.Duration(time.Duration(n) * time.Millisecond))
	case "parallel-syncs":
		n, err = atLeast(1, values[0])
		patch.ParallelSyncs = &n
	case "quorum":
		n, err = atLeast(1, values[0])
		patch.Quorum = &n
	case "master-reboot-down-after-period", "primary-reboot-down-after-period":
		// There is nothing to turn on: a restarted master is always judged by the data that it holds.
		_, err = atLeast(0, values[0])
	case "auth-user":
		patch.User = &values[0]
	case "auth-pass":
		patch.Password = &values[0]
	case "rename-command":
		if patch.RenameCommands == nil {
			patch.RenameCommands = map[string]string{}
		}
		patch.RenameCommands[values[0]] = values[1]
	case "notification-script", "client-reconfig-script":
		return errScriptOption
	default:
		return errUnknownOption
	}
	if err != nil {
		return err
	}
	return patch.Validate()
}

// atLeast takes 32 bits, so that milliseconds cannot overflow a duration.
func atLeast(least int64, text string) (int, error) {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < least {
		return 0, errors.New("give a whole number from " + number(least) + " to 2147483647")
	}
	return int(n), nil
}

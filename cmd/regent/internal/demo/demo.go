// Package demo runs a whole cluster on loopback, kills its master, and tells what happened. Everything in
// the walkthrough is measured on real processes.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"regent/cmd/regent/internal/display"
	"regent/coordinator/api"
)

const (
	downAfter = 2 * time.Second
	// warmUpWrites are acknowledged before the crash, so that there is something to lose.
	warmUpWrites = 500
)

// Options say how the demo runs.
type Options struct {
	// Once ends the demo with its walkthrough. Otherwise it stays up until the context ends.
	Once    bool
	Environ []string
	Screen  *display.Screen
	// Told is called when the walkthrough is over.
	Told func(Result)
}

// Result is what the demo measured.
type Result struct {
	Page string `json:"page"`
	// Addrs are the nodes' HTTP addresses.
	Addrs []string `json:"addrs"`
	// Gateway is the Redis address that the client wrote to.
	Gateway  string       `json:"gateway"`
	Failover api.Failover `json:"failover"`
	// Outage runs from the kill to the acknowledgement of the first write that was sent once the master was dead.
	Outage api.Duration `json:"outage"`
	Damage
}

type walkthrough struct {
	*cluster
	out    *display.Screen
	writer *writer
	result Result
}

// Run shows the walkthrough, and returns once all that it started is gone.
func Run(ctx context.Context, o Options) (err error) {
	s := &walkthrough{cluster: &cluster{running: map[string]*process{}}, out: o.Screen}
	if s.redisPath, err = findRedis(); err != nil {
		return err
	}
	if s.regentPath, err = os.Executable(); err != nil {
		return fmt.Errorf("finding this program, to run it as the nodes: %w", err)
	}
	base, claim, err := claimPorts()
	if err != nil {
		return err
	}
	defer claim.Close()
	s.base = base
	s.result.Addrs, s.result.Page = addrs(s.httpPort), "http://"+loopback(s.httpPort(0))+"/"
	if s.client, err = api.NewClient(api.ClientConfig{Addrs: s.result.Addrs}); err != nil {
		return err
	}
	// The user's own settings could point the demo's nodes at a real cluster.
	environ := slices.DeleteFunc(append([]string{"LC_ALL=C"}, o.Environ...), func(v string) bool { return strings.HasPrefix(v, "REGENT_") })
	if s.sandbox, err = newSandbox(environ); err != nil {
		return err
	}
	// go-redis's own log would report the crash in the middle of the walkthrough.
	logging.Disable()
	s.result.Gateway = loopback(s.gatewayPort())
	s.writer = &writer{addr: s.result.Gateway}

	writing, stopWriting := context.WithCancel(ctx)
	var writers sync.WaitGroup
	defer func() {
		stopWriting()
		if left := s.close(); left != nil {
			err = errors.Join(err, left)
		} else {
			s.out.Blank()
			s.out.Linef("Stopped the demo's processes and removed its files.")
		}
		writers.Wait()
	}()

	if err := s.setUp(ctx); err != nil {
		return err
	}
	writers.Go(func() { s.writer.run(writing) })
	for _, act := range []func(context.Context) error{s.warmUp, s.crash, s.countLoss, s.bringBack} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	o.Told(s.result)
	if o.Once {
		return nil
	}
	return s.followEvents(ctx)
}

func (s *walkthrough) heading(number int, title string) {
	s.out.Blank()
	s.out.Linef("%s %s", s.out.Paint(display.Accent, fmt.Sprintf("%d.", number)), s.out.Paint(display.Bold, title))
}

func (s *walkthrough) say(format string, args ...any) {
	s.out.Hang("  ", display.Textf(format, args...))
}

func (s *walkthrough) setUp(ctx context.Context) error {
	s.heading(1, "Start three Regent nodes, a master, two replicas and a gateway")
	for i := range size {
		if err := s.startNode(i); err != nil {
			return err
		}
	}
	for i := range size {
		if err := s.createRedis(i); err != nil {
			return err
		}
		if err := s.awaitRedis(ctx, i); err != nil {
			return err
		}
	}
	cluster, err := s.awaitCluster(ctx)
	if err != nil {
		return err
	}
	s.say("The nodes found each other and elected %s. Live page: %s", cluster.Leader, s.out.Paint(display.Accent, s.result.Page))
	spec := api.GroupSpec{Addr: loopback(s.redisPort(0))}
	spec.DownAfter, spec.MinAcks = new(api.Duration(downAfter)), new(1)
	s.say("%s", s.out.Paint(display.Dim, fmt.Sprintf("$ regent group add %s %s --down-after %s --min-acks 1", group, spec.Addr, downAfter)))
	err = s.await(ctx, "the group to be added", func() error {
		_, _, err := s.client.AddGroup(ctx, group, spec)
		return err
	})
	if err != nil {
		return err
	}
	if err := s.showHealthy(ctx); err != nil {
		return err
	}
	s.say("%s", s.out.Paint(display.Dim, fmt.Sprintf("$ regent gateway --listen %s=%s --durable", group, s.result.Gateway)))
	s.say("The client knows only that address. Each reply waits until a replica has the write.")
	return s.startGateway(ctx)
}

func (s *walkthrough) warmUp(ctx context.Context) error {
	err := s.await(ctx, "the writer", func() error {
		if count, _ := s.writer.progress(); count < warmUpWrites {
			return fmt.Errorf("only %d writes have been acknowledged", count)
		}
		return nil
	})
	if err == nil {
		_, err = s.awaitHealth(ctx)
	}
	return err
}

func (s *walkthrough) showHealthy(ctx context.Context) error {
	g, err := s.awaitHealth(ctx)
	if err == nil {
		s.out.Tree(g)
	}
	return err
}

func (s *walkthrough) crash(ctx context.Context) error {
	old, master := loopback(s.redisPort(0)), s.running[s.redisName(0)]
	s.heading(2, "Kill the master while a client is writing through the gateway")
	delete(s.running, master.name)
	killed := time.Now()
	master.kill()
	s.writer.mark()
	s.out.Step(killed, api.Step{At: killed, Name: "kill -9", Detail: old})

	var f api.Failover
	var resumed time.Time
	// Polling would compete with the failover that is being timed, so first wait for its result.
	if now, err := s.client.Master(ctx, group, api.MasterQuery{}); err == nil && now.Addr == old {
		_, _ = s.client.Master(ctx, group, api.MasterQuery{After: now.Epoch, Wait: 2 * downAfter})
	}
	err := s.await(ctx, "the failover", func() error {
		history, err := s.client.History(ctx, group)
		i := slices.IndexFunc(history, func(f api.Failover) bool { return f.Outcome == api.OutcomeDone && f.From == old })
		if i < 0 {
			return cmp.Or(err, errors.New("none has finished"))
		}
		f = history[i]
		if _, resumed = s.writer.progress(); resumed.IsZero() {
			return errors.New("the writer has not reached the new master")
		}
		return nil
	})
	if err != nil {
		return err
	}
	steps := append(slices.Clone(f.Steps), api.Step{At: resumed, Name: "client", Detail: "its next write is accepted by " + f.To})
	slices.SortStableFunc(steps, func(a, b api.Step) int { return a.At.Compare(b.At) })
	for _, step := range steps {
		s.out.Step(killed, step)
	}
	s.out.Blank()
	if f.Cause == "crash" {
		s.say("A refused connection proves a crash, so Regent did not wait out down-after (%s).", downAfter)
	}
	s.say("A parked replica has stopped replicating, so the offsets that were compared were final.")
	s.result.Failover, s.result.Outage = f, api.Duration(resumed.Sub(killed))
	return nil
}

func (s *walkthrough) countLoss(ctx context.Context) (err error) {
	r := &s.result
	s.heading(3, "Count the damage")
	if r.Damage, err = s.writer.damage(ctx, r.Failover.To); err != nil {
		return fmt.Errorf("reading the writes back: %w", err)
	}
	count := func(n int) display.Text {
		return s.out.Paint(map[bool]display.Style{true: display.Good, false: display.Warn}[n == 0], display.Number(int64(n)))
	}
	s.say("Writes resumed %s after the kill.", s.out.Paint(display.Bold, display.Span(time.Duration(r.Outage))))
	s.say("Lost writes: %s of %s acknowledged.", count(r.Lost), display.Number(int64(r.Acknowledged)))
	s.say("Errors: %s. Reconnections: %s.", count(r.Errors), count(r.Reconnections))
	if r.InDoubt > 0 {
		s.say("The client got INDOUBT for %s in flight, which may or may not take effect. Of those, the new master has %d.", display.Count(r.InDoubt, "write"), r.InDoubtApplied)
	} else {
		s.say("No write was in flight at the crash. One that is gets the error INDOUBT, and may or may not take effect.")
	}
	if r.Errors > r.InDoubt {
		s.say("The last error other than INDOUBT: %s", r.OtherError)
	}
	if r.Lost > 0 {
		return errors.New("a durable gateway lost acknowledged writes, which is a bug in Regent")
	}
	return nil
}

func (s *walkthrough) bringBack(ctx context.Context) error {
	s.heading(4, "Bring the old master back")
	started := time.Now()
	if err := s.startRedis(0); err != nil {
		return err
	}
	err := s.await(ctx, "the old master to be demoted", func() error {
		client := dialRedis(loopback(s.redisPort(0)))
		defer client.Close()
		role, err := client.Do(ctx, "ROLE").Slice()
		if err == nil && role[0] != "slave" {
			err = errors.New("it is still a master")
		}
		return err
	})
	if err != nil {
		return err
	}
	s.say("It booted as a master, and Regent had made it a replica within %s.", display.Span(time.Since(started)))
	return s.showHealthy(ctx)
}

// followEvents lists things to try, and then shows the events that they cause.
func (s *walkthrough) followEvents(ctx context.Context) error {
	s.heading(5, "Try it yourself, from another terminal")
	regent := s.commandName()
	cli := strings.Replace(filepath.Base(s.redisPath), "-server", "-cli", 1)
	var pid int
	for i, addr := range addrs(s.redisPort) {
		if addr == s.result.Failover.To {
			pid = s.running[s.redisName(i)].cmd.Process.Pid
		}
	}
	// Commands are not folded, so that they can be pasted.
	for _, line := range []string{
		"export REGENT_ADDR=" + strings.Join(s.result.Addrs, ","),
		fmt.Sprintf("%s -p %d -r -1 -i 0.2 incr counter  # the gateway; leave this running", cli, s.gatewayPort()),
		regent + " status",
		regent + " failover demo",
		regent + " history",
		regent + " doctor",
		regent + " verify demo",
		fmt.Sprintf("%s -p %d sentinel get-master-addr-by-name demo", cli, s.sentinelPort(0)),
		fmt.Sprintf("kill -STOP %d; sleep 4; kill -CONT %[1]d  # hang %s", pid, s.result.Failover.To),
	} {
		s.out.Linef("  %s", line)
	}
	s.out.Blank()
	s.say("Live page: %s", s.out.Paint(display.Accent, s.result.Page))
	s.say("Gateway: %s", s.out.Paint(display.Accent, "redis://"+s.result.Gateway))
	s.say("Logs: %s", s.dir)
	s.say("The client goes on writing, and events appear below. Ctrl-C removes everything.")
	s.out.Blank()
	err := s.client.Events(ctx, api.EventQuery{Follow: true}, func(e api.Event) error {
		if !display.Echo(e) {
			s.out.Event(e)
		}
		return s.out.Err()
	})
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// commandName is how a shell in any directory can run this program.
func (s *walkthrough) commandName() string {
	if path, err := exec.LookPath("regent"); err == nil {
		found, _ := os.Stat(path)
		self, _ := os.Stat(s.regentPath)
		if os.SameFile(found, self) {
			return "regent"
		}
	}
	if strings.ContainsAny(s.regentPath, " \"'\\$&()*;<>?[]`|") {
		return "'" + strings.ReplaceAll(s.regentPath, "'", `'\''`) + "'"
	}
	return s.regentPath
}

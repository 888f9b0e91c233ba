//go:build clients

package clients

import (
	"errors"
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

var durable = flag.Bool("durable", false, "run the gateways with --durable")

const switchovers = 20

// A tenant is a library, or a producer with its worker, that uses the gateways. Its calls are numbered from 1.
type tenant struct {
	name      string
	taps      []*tap
	processes []*lab.Process
	// call makes one write or enqueues one job.
	call func(n int) error
	// effects has the number of each write that the master holds, or of each job that has run, as often as that is so.
	effects func(master *lab.Redis) []int

	// logged is how much of each process's log has been judged.
	logged map[*lab.Process]int

	mu       sync.Mutex
	calls    int
	failures []string
}

func libraryTenant(t *testing.T, name string, open func(*testing.T, string) plainApp, g *lab.Gateway) *tenant {
	list, tp := name+" on "+g.Name, startTap(t, g.Addr)
	a, key := open(t, tp.url), strings.ReplaceAll(list, " ", "-")
	tn := &tenant{name: list, taps: []*tap{tp}}
	if a.process != nil {
		tn.processes = []*lab.Process{a.process}
	}
	tn.call = func(n int) error {
		last, err := a.push(key, strconv.Itoa(n))
		if err == nil && last != strconv.Itoa(n) {
			err = fmt.Errorf("it pushed %d, and then read %q", n, last)
		}
		return err
	}
	tn.effects = func(master *lab.Redis) (held []int) {
		if err := master.Client.LRange(t.Context(), key, 0, -1).ScanSlice(&held); err != nil {
			t.Fatal(err)
		}
		return held
	}
	return tn
}

func queueTenant(t *testing.T, name string, kind queueKind, in, out *lab.Gateway) *tenant {
	taps := []*tap{startTap(t, in.Addr), startTap(t, out.Addr)}
	w := kind.startWorker(t, startProgram(t, kind.producer, []string{taps[0].url}), name, []string{taps[1].url})
	effects := func(*lab.Redis) (jobs []int) {
		for job := range w.runs {
			jobs = append(jobs, job)
		}
		return jobs
	}
	return &tenant{
		name: "the queue on " + name, taps: taps, processes: []*lab.Process{w.producer.Process, w.Process}, effects: effects,
		call: func(n int) error {
			// A backlog would keep the worker from ever blocking.
			_ = lab.Poll(time.Second, func() error { return reached(effects(nil), n-3) })
			return w.producer.do("enqueue", w.queue, strconv.Itoa(n))
		},
	}
}

func reached(effects []int, n int) error {
	if latest := slices.Max(append(effects, 0)); latest < n {
		return fmt.Errorf("the latest call to take effect is %d, want %d", latest, n)
	}
	return nil
}

// keepCalling has every tenant call at the pace, until stop has returned.
func keepCalling(t *testing.T, tenants []*tenant) (stop func()) {
	var running sync.WaitGroup
	stopping := make(chan struct{})
	for _, tn := range tenants {
		running.Go(func() {
			for {
				next := time.After(pace)
				tn.callOnce()
				select {
				case <-stopping:
					return
				case <-next:
				}
			}
		})
	}
	stop = sync.OnceFunc(func() {
		close(stopping)
		running.Wait()
	})
	t.Cleanup(stop)
	return stop
}

func (tn *tenant) callOnce() {
	n := tn.made() + 1
	err := tn.call(n)
	tn.mu.Lock()
	defer tn.mu.Unlock()
	if tn.calls = n; err != nil {
		tn.failures = append(tn.failures, fmt.Sprintf("call %d failed: %v", n, err))
	}
}

func (tn *tenant) made() int {
	tn.mu.Lock()
	defer tn.mu.Unlock()
	return tn.calls
}

// routine is all that is logged while nothing fails: Sidekiq's lines for each job, and its advice on a busy machine.
var routine = regexp.MustCompile(`.* INFO: (start|done)\n|.* WARN: Your Redis network connection is performing(.*\n){4}CPU overloaded.*\n\n`)

// troubles returns, since it was last asked, the calls that failed, what the taps noted, and what the processes logged.
func (tn *tenant) troubles() (all []string) {
	tn.mu.Lock()
	all, tn.failures = tn.failures, nil
	tn.mu.Unlock()
	for _, tp := range tn.taps {
		all = append(all, tp.take()...)
	}
	if tn.logged == nil {
		tn.logged = map[*lab.Process]int{}
	}
	for _, p := range tn.processes {
		log := p.Log()
		log = log[:strings.LastIndexByte(log, '\n')+1]
		for line := range strings.Lines(routine.ReplaceAllString(log[tn.logged[p]:], "")) {
			all = append(all, "it logged: "+strings.TrimSpace(line))
		}
		tn.logged[p] = len(log)
	}
	return all
}

// awaitProgress waits until a few calls that every tenant has yet to begin have taken effect.
func awaitProgress(t *testing.T, tenants []*tenant, master *lab.Redis) {
	t.Helper()
	goals := make([]int, len(tenants))
	for i, tn := range tenants {
		goals[i] = tn.made() + 4
	}
	for i, tn := range tenants {
		err := lab.Poll(lab.Patience, func() error {
			if slices.ContainsFunc(tn.processes, func(p *lab.Process) bool { return !p.Running() }) {
				t.Fatalf("%s has exited: %s", tn.name, strings.Join(tn.troubles(), "\n"))
			}
			return reached(tn.effects(master), goals[i])
		})
		if err != nil {
			t.Fatalf("%s makes no progress: %v\n%s", tn.name, err, strings.Join(tn.troubles(), "\n"))
		}
	}
}

// eachOnce checks that every call of a tenant that has stopped took effect exactly once.
func (tn *tenant) eachOnce(master *lab.Redis) error {
	times := map[int]int{}
	for _, n := range tn.effects(master) {
		times[n]++
	}
	var errs []error
	for n := 1; n <= tn.made(); n++ {
		if times[n] != 1 {
			errs = append(errs, fmt.Errorf("call %d of %d took effect %d times", n, tn.made(), times[n]))
		}
	}
	return errors.Join(errs...)
}

// TestGateway takes all the clients through the same switchovers. It is not parallel: a switchover waits only briefly
// for a gateway, and one that other tests starve of CPU fares as in a crash.
func TestGateway(t *testing.T) {
	servers, c := lab.StartGroup(t, 2), lab.StartCluster(t, 3)
	var settings api.SettingsPatch
	if *durable {
		settings.MinAcks = new(1)
	}
	c.AddGroup(group, servers, settings)
	mode := fmt.Sprint("--durable=", *durable)
	gateways := []*lab.Gateway{c.StartGateway(group, mode), c.StartGateway(group, mode)}

	var tenants []*tenant
	for name, open := range plainLibraries {
		tenants = append(tenants, libraryTenant(t, name, open, gateways[len(tenants)%2]))
	}
	for name, kind := range queueKinds {
		tenants = append(tenants, queueTenant(t, name, kind, gateways[len(tenants)%2], gateways[1-len(tenants)%2]))
	}
	master := servers.Master
	stop := keepCalling(t, tenants)
	awaitProgress(t, tenants, master)
	for _, tn := range tenants {
		// Programs print banners as they start, and close connections that they have finished with.
		if got := tn.troubles(); slices.Contains(got, closedByServer) {
			t.Errorf("as %s started: %q", tn.name, got)
		}
	}

	for i := range switchovers {
		master = switchOver(t, c, servers, master)
		awaitProgress(t, tenants, master)
		for _, tn := range tenants {
			if got := tn.troubles(); len(got) > 0 {
				t.Errorf("%s noticed switchover %d:\n%s", tn.name, i+1, strings.Join(got, "\n"))
			}
		}
	}
	stop()
	for _, tn := range tenants {
		lab.Eventually(t, "each call of "+tn.name+" to take effect once", func() error { return tn.eachOnce(master) })
		t.Logf("%s made %d calls", tn.name, tn.made())
	}

	t.Log("the master crashes")
	c.Healthy(group, 2)
	keepCalling(t, tenants)
	awaitProgress(t, tenants, master)
	master.Kill()
	master = servers.At(c.NewMaster(group, master.Addr))
	lab.Eventually(t, "the new master", master.IsMaster)
	awaitProgress(t, tenants, master)
	for _, tn := range tenants {
		got := tn.troubles()
		if slices.Contains(got, closedByServer) {
			t.Errorf("a gateway closed a connection of %s", tn.name)
		}
		if len(got) > 0 {
			t.Logf("%s noticed the crash:\n%s", tn.name, strings.Join(got[:min(len(got), 5)], "\n"))
		}
	}
}

// switchOver gives each server its turn as master. It asks again for a switchover that was given up, as one is that
// takes too long on a busy machine.
func switchOver(t *testing.T, c *lab.Cluster, servers *lab.Group, master *lab.Redis) *lab.Redis {
	all := servers.All()
	next := all[(slices.Index(all, master)+1)%len(all)]
	c.Healthy(group, 2)
	lab.Eventually(t, "a switchover to "+next.Addr, func() error {
		f, err := c.Client().Failover(t.Context(), group, api.FailoverRequest{To: next.Addr})
		if err == nil && f.Outcome != api.OutcomeDone {
			err = fmt.Errorf("it is %s: %s", f.Outcome, f.Detail)
		}
		if err != nil {
			t.Log("asking again for the switchover:", err)
		}
		return err
	})
	return next
}

//go:build clients

package clients

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

// queueKind is a way to run jobs. Its producer is a program that serves enqueue. Its worker gets the same
// arguments, takes jobs from the queue that QUEUE names, and for each appends a line to the file that DONE
// names: the job and the Unix time. The workers on plain libraries retry after a lost connection, which is
// what Sentinel gives them, and after the gateway's INDOUBT. They exit on any other error.
type queueKind struct {
	producer []string
	// worker is the same as producer unless it is set.
	worker []string
	// blocksIn is the command in which an idle worker waits.
	blocksIn string
	// bootFailure is in the log of a worker that gives up if it finds the master dead as it starts. It does
	// that under Sentinel too.
	bootFailure string
}

var queueKinds = map[string]queueKind{
	"Celery": {producer: []string{python, "testdata/jobs.py"}, blocksIn: "brpop"},
	"Sidekiq": {
		producer: []string{ruby, "testdata/jobs.rb"}, worker: []string{"/usr/bin/sidekiq", "--require", "./testdata/jobs.rb"},
		blocksIn: "brpop", bootFailure: "in `redis_info'",
	},
	"BullMQ":    {producer: []string{"node", "testdata/jobs.js"}, blocksIn: "bzpopmin"},
	"redis-py":  {producer: []string{python, "testdata/app.py"}, blocksIn: "xread"},
	"redis-rb":  {producer: []string{ruby, "testdata/app.rb"}, blocksIn: "blmove"},
	"php-redis": {producer: []string{php, "testdata/app.php"}, blocksIn: "brpop"},
}

// worker is one process, which nothing restarts, with a queue of its own.
type worker struct {
	*lab.Process
	t           *testing.T
	producer    *program
	queue, done string
	sent        int
}

func (kind queueKind) startWorker(t *testing.T, producer *program, queue string, addrs []string) *worker {
	w := &worker{t: t, producer: producer, queue: queue, done: filepath.Join(t.TempDir(), "done")}
	command := kind.worker
	if command == nil {
		command = kind.producer
	}
	cmd := scriptCommand(command, addrs)
	cmd.Env = append(os.Environ(), "QUEUE="+queue, "DONE="+w.done)
	w.Process = lab.StartProcess(t, "worker "+queue, cmd)
	return w
}

func (w *worker) enqueue() (job int, err error) {
	w.sent++
	return w.sent, w.producer.do("enqueue", w.queue, strconv.Itoa(w.sent))
}

// runs yields each run of a job, with its time.
func (w *worker) runs(yield func(job int, at time.Time) bool) {
	text, _ := os.ReadFile(w.done)
	for line := range strings.Lines(string(text)) {
		number, at, _ := strings.Cut(strings.TrimSpace(line), " ")
		job, _ := strconv.Atoi(number)
		seconds, _ := strconv.ParseFloat(at, 64)
		if !strings.HasSuffix(line, "\n") || !yield(job, time.UnixMicro(int64(seconds*1e6))) {
			return
		}
	}
}

// ran is when each job first ran.
func (w *worker) ran() map[int]time.Time {
	ran := map[int]time.Time{}
	for job, at := range w.runs {
		if ran[job].IsZero() {
			ran[job] = at
		}
	}
	return ran
}

// await is lab.Eventually, but fails as soon as the worker has exited.
func (w *worker) await(what string, check func() error) {
	w.t.Helper()
	lab.Eventually(w.t, what, func() error {
		w.t.Helper()
		if !w.Running() {
			w.t.Fatalf("the worker %s exited with status %d, while the test waited for %s", w.queue, w.Wait(), what)
		}
		return check()
	})
}

// expectJob enqueues one job, and waits until the worker has run it.
func (w *worker) expectJob() {
	w.t.Helper()
	var job int
	w.await("a job to be enqueued", func() (err error) {
		job, err = w.enqueue()
		return err
	})
	w.await("the job to run", func() error {
		if ran := w.ran(); ran[job].IsZero() {
			return fmt.Errorf("job %d is not among the %d that have", job, len(ran))
		}
		return nil
	})
}

// blockedOn checks that some client of the server waits as this kind's workers do.
func (kind queueKind) blockedOn(server *lab.Redis) error {
	clients := server.Do("CLIENT", "LIST").(string)
	if !regexp.MustCompile(` flags=b .* cmd=` + kind.blocksIn + ` `).MatchString(clients) {
		return errors.New(clients)
	}
	return nil
}

// gaveUpBooting waits until the only worker either blocks or shows its kind's bootFailure.
func (kind queueKind) gaveUpBooting(w *worker, master *lab.Redis) (gaveUp bool) {
	w.t.Helper()
	if kind.bootFailure == "" {
		return false
	}
	lab.Eventually(w.t, "the worker to boot or give up", func() error {
		if gaveUp = strings.Contains(w.Log(), kind.bootFailure); gaveUp {
			return nil
		}
		return kind.blockedOn(master)
	})
	return gaveUp
}

// expectNeverUnblocked fails if a server ended a blocking command with an error, which some workers would
// live through. Under Sentinel they see only a closed connection.
func (w *worker) expectNeverUnblocked() {
	w.t.Helper()
	if strings.Contains(w.Log(), "UNBLOCKED") {
		w.t.Errorf("the worker %s got UNBLOCKED", w.queue)
	}
}

func TestBlockedWorkers(t *testing.T) {
	t.Parallel()
	for name, kind := range queueKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startSite(t)
			w := kind.startWorker(t, startProgram(t, kind.producer, s.addrs), "jobs", s.addrs)
			w.expectJob()
			for _, f := range faults {
				t.Log("a", f.name)
				s.heal()
				w.await("the worker to block in "+kind.blocksIn, func() error { return kind.blockedOn(s.master) })
				f.begin(s)
				s.awaitNewMaster()
				w.expectJob()
			}
			w.expectNeverUnblocked()
		})
	}
}

// A change of master is over in milliseconds, so the replicas are slowed to make it last. One worker has
// its first look-up in the middle of it, and those that started earlier reconnect then.
func TestWorkersThatConnectDuringAFailover(t *testing.T) {
	t.Parallel()
	for name, kind := range queueKinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startSite(t, lab.Proxied())
			producer := startProgram(t, kind.producer, s.addrs)
			var workers []*worker
			for _, f := range faults {
				t.Log("a", f.name)
				gate := startGate(t, s.addrs)
				w := kind.startWorker(t, producer, "after-"+f.name, gate.addrs)
				s.heal()
				w.await("its first connection", gate.reached)

				old := s.master
				for _, r := range s.servers.Except(old) {
					r.Proxy.Delay(10 * time.Millisecond)
				}
				f.begin(s)
				lab.Eventually(t, "the master to end or step down", func() error {
					if old.IsMaster() == nil {
						s.repeatAbandoned()
						return errors.New("it is still a master")
					}
					return nil
				})
				gate.open()
				s.awaitNewMaster()
				for _, r := range s.servers.All() {
					r.Proxy.Heal()
				}
				if f.name == crash.name && kind.gaveUpBooting(w, s.master) {
					w = kind.startWorker(t, producer, w.queue, s.addrs)
				}
				workers = append(workers, w)
				for _, w := range workers {
					w.expectJob()
					w.expectNeverUnblocked()
				}
			}
		})
	}
}

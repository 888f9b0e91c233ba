package redislink

import (
	"errors"
	"strings"
	"testing"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

var park = failover.Commands{Follow: failover.ParkAddr}

// leading is the fence of a leader whose proofs all succeed.
func leading(term uint64) *Fence {
	proof := func() error { return nil }
	return &Fence{Cluster: "c1", Term: term, Prove: proof, Confirm: proof, Announce: func() {}}
}

// order is a job that has the server's present process carry out the commands.
func order(r *lab.Redis, c failover.Commands) failover.Job {
	c.RunID = r.Info()["run_id"]
	return failover.Job{Info: true, Thorough: true, Fence: true, Commands: c}
}

// holdParking has a link park a proxied server, and returns with the command held on its way.
func holdParking(t *testing.T, r *lab.Redis, l *Link, fence *Fence) (*lab.Trap, <-chan failover.Reply) {
	t.Helper()
	trap := lab.SetTrap(t, nil, func(command string) bool { return strings.HasPrefix(command, "replicaof") }, r.Proxy)
	job, replied, done := order(r, park), make(chan failover.Reply, 1), make(chan struct{})
	go func() {
		defer close(done)
		replied <- l.Visit(t.Context(), job, fence)
	}()
	t.Cleanup(func() { <-done })
	trap.Await()
	return trap, replied
}

func TestRoleChangeIsNeverSentAgain(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Proxied())
	trap, replied := holdParking(t, r, newLink(t, r.Addr, raftstore.Access{}), leading(1))
	r.Do("CLIENT", "KILL", "TYPE", "normal")
	trap.Release()
	if reply := <-replied; reply.Done || reply.Status != failover.Answered || !reply.Sample.Master {
		t.Errorf("want a fresh sample and the commands not done, got %+v", reply)
	}
	if n := attempts(r, "replicaof"); n != 0 {
		t.Errorf("the server was sent REPLICAOF %d more times", n)
	}
}

func TestLoadingServerIsAskedOnceAndIsNotSaidToRefuse(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config("rdbcompression no"))
	r.Do("DEBUG", "POPULATE", 2000, "filler", 1024)
	r.Do("SAVE")
	r.Restart("--key-load-delay", "50000", "--loading-process-events-interval-bytes", "1024")
	reply := newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), order(r, park), leading(1))
	if reply.Done || reply.Sample == nil || !reply.Sample.Loading || reply.Refusals[failover.TaskReplicate] != "" {
		t.Errorf("got %+v", reply)
	}
	if n := attempts(r, "replicaof"); n != 1 {
		t.Errorf("the server was sent REPLICAOF %d times", n)
	}
}

func TestCommandsGoOnlyToTheNamedProcessFromAProvenLeader(t *testing.T) {
	t.Parallel()
	deposed := func() error { return errors.New("not the leader") }
	for name, spoil := range map[string]func(*lab.Redis, *failover.Job, *Fence){
		"the server has restarted": func(r *lab.Redis, _ *failover.Job, _ *Fence) { r.Restart() },
		"the job asks no fence":    func(_ *lab.Redis, job *failover.Job, _ *Fence) { job.Fence = false },
		"the proof fails":          func(_ *lab.Redis, _ *failover.Job, f *Fence) { f.Prove = deposed },
		"the confirmation fails":   func(_ *lab.Redis, _ *failover.Job, f *Fence) { f.Confirm = deposed },
		"a later leader is there": func(r *lab.Redis, _ *failover.Job, _ *Fence) {
			newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), failover.Job{Fence: true}, leading(3))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t)
			job, fence := order(r, park), leading(2)
			spoil(r, &job, fence)
			if reply := newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), job, fence); reply.Done || reply.Sample == nil || !reply.Sample.Master {
				t.Errorf("got %+v with the sample %+v", reply, reply.Sample)
			}
		})
	}
}

func TestFenceShutsOutALateCommand(t *testing.T) {
	t.Parallel()
	first := leading(9)
	otherCluster := leading(10)
	otherCluster.Cluster = "c2"
	for name, c := range map[string]struct {
		next  *Fence
		lands bool
	}{
		"a later term":                        {next: leading(10)},
		"a new connection of the same leader": {next: first},
		"no leader":                           {lands: true},
		"another incarnation of the cluster":  {next: otherCluster, lands: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t, lab.Proxied())
			late, replied := holdParking(t, r, newLink(t, r.Addr, raftstore.Access{}), first)
			if reply := newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), failover.Job{Fence: true}, c.next); reply.Fenced != (c.next != nil) {
				t.Fatalf("the second link got %+v", reply)
			}
			answered := late.Release()
			done, parked := (<-replied).Done, r.IsMaster() != nil
			if answered != c.lands || done != c.lands || parked != c.lands {
				t.Errorf("answered %t, done %t, parked %t; want all %t", answered, done, parked, c.lands)
			}
		})
	}
}

// A leader that proved itself first could be deposed, and searched for, before its connection had a name.
func TestConnectionIsNamedBeforeLeadershipIsProven(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	fence, clients := leading(7), ""
	fence.Prove = func() error {
		clients = r.Do("CLIENT", "LIST").(string)
		return nil
	}
	newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), failover.Job{Fence: true}, fence)
	if !strings.Contains(clients, " name=regent-c1-7-") {
		t.Errorf("during the proof, the server listed\n%s", clients)
	}
}

func TestRoleChangeFindsACommandThatWorks(t *testing.T) {
	t.Parallel()
	user := raftstore.Access{User: "u", Password: "p"}
	for name, c := range map[string]struct {
		config []string
		access raftstore.Access
	}{
		"REPLICAOF is disabled": {config: []string{`rename-command REPLICAOF ""`}},
		"REPLICAOF is denied":   {[]string{"user u on >p +@all -replicaof"}, user},
		"SLAVEOF is denied":     {[]string{"user u on >p +@all -slaveof"}, user},
		"only SLAVEOF is left, renamed": {
			[]string{`rename-command REPLICAOF ""`, "rename-command SLAVEOF s-41"},
			raftstore.Access{Renames: map[string]string{"SLAVEOF": "s-41"}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t, lab.Config(c.config...))
			l, fence := newLink(t, r.Addr, c.access), leading(1)
			for _, commands := range []failover.Commands{park, {Promote: true}} {
				reply := l.Visit(t.Context(), order(r, commands), fence)
				if !reply.Done || reply.Refusals[failover.TaskReplicate] != "" || reply.Sample.Master != commands.Promote {
					t.Fatalf("%+v gave %+v", commands, reply)
				}
			}
		})
	}
}

func TestRefusedRoleChangeHoldsBackWhatFollowsIt(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config(`rename-command REPLICAOF ""`, `rename-command SLAVEOF ""`))
	client := lab.DialWire(t, r.Addr)
	client.Expect("PING", "+PONG")
	access := raftstore.Access{Renames: map[string]string{"REPLICAOF": "secret-1", "SLAVEOF": "secret-2"}}
	reply := newLink(t, r.Addr, access).Visit(t.Context(), order(r, failover.Commands{Follow: failover.ParkAddr, DropClients: true, Save: true}), leading(1))
	if said := reply.Refusals[failover.TaskReplicate]; !strings.Contains(said, "unknown command") || strings.Contains(said, "secret") {
		t.Errorf("want a refusal without the secret name, got %+v", reply)
	}
	if _, tried := reply.Refusals[failover.TaskSave]; tried {
		t.Error("the config was saved")
	}
	client.Expect("PING", "+PONG")
}

func TestRefusedExtrasDoNotUndoARoleChange(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config("user u on >p +@all -client -config"))
	all := failover.Commands{SetGuard: true, Guard: 1, Pause: lab.Patience, Follow: failover.ParkAddr, DropClients: true, Save: true}
	reply := newLink(t, r.Addr, raftstore.Access{User: "u", Password: "p"}).Visit(t.Context(), order(r, all), leading(1))
	if !reply.Done || reply.Sample.Following != failover.ParkAddr {
		t.Fatalf("got %+v", reply)
	}
	for _, task := range []failover.Task{failover.TaskFence, failover.TaskConfigure, failover.TaskPause, failover.TaskDropClients, failover.TaskSave} {
		if !strings.HasPrefix(reply.Refusals[task], "NOPERM") {
			t.Errorf("the refusal of %s is %q", task, reply.Refusals[task])
		}
	}
}

func TestPauseHoldsOnlyWrites(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	l, fence, writer := newLink(t, r.Addr, raftstore.Access{}), leading(1), lab.DialWire(t, r.Addr)
	if reply := l.Visit(t.Context(), order(r, failover.Commands{Pause: 10 * lab.Patience}), fence); !reply.Done {
		t.Fatalf("got %+v", reply)
	}
	writer.Send(lab.Encode("SET", "k", "v"))
	lab.Eventually(t, "the write to wait", func() error { return r.Has("blocked_clients", "1") })
	l.Visit(t.Context(), order(r, failover.Commands{Unpause: true}), fence)
	if got := writer.Next().String(); got != "+OK" {
		t.Errorf("the write got %s", got)
	}
}

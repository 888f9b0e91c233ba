package raftstore

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"regent/failover"
	"regent/test/lab"
)

// Every release must open the fixtures of format 1, so they are never written again.
const (
	format1Data   = "testdata/format-1/data"
	format1Backup = "testdata/format-1/backup"
)

var newFixtures = flag.String("new-fixtures", "", "write a data directory and a backup of the present format into this new directory")

// format1Group has a value in every field that format 1 began with. Fields added since stay out of it.
func format1Group() Group {
	at := time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC)
	const a, b, c = "192.0.2.1:6379", "192.0.2.2:6379", "redis-c.example:6379"
	record := failover.Record{
		ID: 6, Planned: true, Cause: "manual", Reason: "an operator asked", From: b, To: a, Epoch: 5, Outcome: "done",
		Detail: "a detail", Loss: "a loss", Started: at, Ended: at.Add(time.Second),
		Candidates: []failover.Candidate{{Addr: a, Offset: 900, Priority: 100, Chosen: true, Reason: "no member holds more"}},
		Steps:      []failover.Step{{At: at, Name: "begin", Detail: "an operator asked"}},
	}
	return Group{
		State: failover.Group{
			Name: "cache", Paused: true, Restored: true, Untidy: true, Epoch: 5, Master: a,
			Settings: failover.Settings{
				DownAfter: 2 * time.Second, Quorum: 2, FailoverTimeout: time.Minute, ParallelSyncs: 3, FastFailover: true,
				MinAcks: 1, MaxLag: 4 * time.Second, MaxLagBytes: 1 << 20,
			},
			Members: []failover.Member{
				{Addr: a, RunID: "run-a", Proven: true, Linked: 5, BootsAsMaster: true, Unsaved: true, Guarded: true},
				{Addr: b, RunID: "run-b", Demoted: true, Adopted: "run-b", Cannot: map[failover.Task]string{"config-rewrite": "no config file"}},
				{Addr: c, RunID: "run-c", Upstream: b, Drained: true, Quarantine: "it has data of its own", Unverified: true},
			},
			History: []failover.Link{{ID: "first"}, {ID: "second", Parent: "first", Fork: 900, Rebased: true, Lossy: true}},
			Tip:     "second", Mark: 1200, MarkKeys: 34, Changes: 7, Flaps: 2, FlappedAt: at,
			Change: &failover.Change{
				Record: failover.Record{ID: 7, Cause: "timeout", Reason: "no answer", From: a, To: b, Started: at.Add(time.Hour)},
				Phase:  "catch-up", Wanted: b, Forced: []string{"run-b"}, MinAcks: 1,
				Donor: c, Donated: true, ToRun: "run-b", DonorRun: "run-c", Lossy: true,
			},
		},
		Access: Access{
			User: "regent", Password: "not a secret", PasswordFile: "/etc/regent/redis-password",
			TLS: true, TLSCAFile: "/etc/regent/ca.pem", TLSCertFile: "/etc/regent/cert.pem", TLSKeyFile: "/etc/regent/key.pem",
			TLSServerName: "redis.example", Renames: map[string]string{"CONFIG": "SETTINGS"},
		},
		Records: []failover.Record{record},
	}
}

// format1Events are long enough for their entry to be compressed.
func format1Events() []failover.Event {
	return []failover.Event{{
		Type: "+try-failover", At: time.Date(2026, 1, 2, 4, 4, 5, 0, time.UTC), Instance: "192.0.2.2:6379", Master: "192.0.2.1:6379",
		Message: strings.Repeat("long ", 20_000),
	}}
}

// format1Groups has "cache" from the snapshot, and two that come from a plain and a compressed log entry.
func format1Groups() map[string]*Group {
	groups := map[string]*Group{}
	for name, version := range map[string]uint64{"cache": 6, "queue": 8, "sessions": 9} {
		g := format1Group()
		g.State.Name, g.Version = name, version
		groups[name] = &g
	}
	return groups
}

// lead runs Raft on the store, whose only voter it must be, until it has applied the whole log.
func lead(t *testing.T, s *Store) *raft.Raft {
	conf := raft.DefaultConfig()
	conf.LocalID, conf.LogOutput, conf.TrailingLogs = raft.ServerID(s.Identity().ID), io.Discard, 0
	conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = 50*time.Millisecond, 50*time.Millisecond, 50*time.Millisecond
	addr, transport := raft.NewInmemTransport(raft.ServerAddress(conf.LocalID))
	fsm, logs, stable, snapshots := s.Raft()
	r, err := raft.NewRaft(conf, fsm, logs, stable, snapshots, transport)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(r.Shutdown().Error(), s.Close())) })
	if r.LastIndex() == 0 {
		must(t, r.BootstrapCluster(raft.Configuration{Servers: []raft.Server{{ID: conf.LocalID, Address: addr}}}).Error())
	}
	lab.Eventually(t, "the log to be applied", func() error { return r.Barrier(0).Error() })
	return r
}

func writeFixtures(t *testing.T, dir string) {
	must(t, os.Mkdir(dir, dirMode))
	s, err := Open(filepath.Join(dir, "data"), "n1", Observer{})
	must(t, err)
	must(t, s.SetIdentity(Identity{
		Name: "n1", ID: "n1/01", Boot: 1, Cluster: "c2", Former: []string{"c1"}, Peers: map[string]string{"n3/03": "192.0.2.13:28379"},
	}))
	r := lead(t, s)
	commit := func(updates ...Update) {
		data, err := Entry{Term: r.CurrentTerm(), Cluster: "c2", Updates: updates}.Encode()
		must(t, err)
		future := r.Apply(data, 0)
		must(t, future.Error())
		err, _ = future.Response().(error)
		must(t, err)
	}
	create := func(name string, events ...failover.Event) Update {
		g := format1Groups()[name]
		return Update{Name: name, State: &g.State, Access: &g.Access, Records: g.Records, Events: events}
	}
	must(t, r.AddNonvoter("n2/02", "n2/02", 0, 0).Error())
	must(t, r.RemoveServer("n2/02", 0, 0).Error())
	commit(create("cache"), put("removed", 0))
	must(t, r.Snapshot().Error())
	must(t, r.AddNonvoter("n3/03", "n3/03", 0, 0).Error())
	commit(create("queue"), Update{Name: "removed", Version: 6})
	commit(create("sessions", format1Events()...))
	backup, err := s.Backup()
	must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, "backup"), backup, fileMode)))
}

func wantSame(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		gotText, _ := json.Marshal(got)
		wantText, _ := json.Marshal(want)
		t.Errorf("%s:\n got %.4000s\nwant %.4000s", what, gotText, wantText)
	}
}

func copyOfFormat1(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "data")
	must(t, os.CopyFS(dir, os.DirFS(format1Data)))
	return dir
}

func TestADataDirectoryOfFormat1Opens(t *testing.T) {
	t.Parallel()
	if *newFixtures != "" {
		writeFixtures(t, *newFixtures)
		return
	}
	var heard []string
	var events []failover.Event
	s, err := Open(copyOfFormat1(t), "n1", Observer{Applied: func(name string, g *Group, e []failover.Event) {
		heard, events = append(heard, fmt.Sprint(name, " ", g != nil)), append(events, e...)
	}})
	must(t, err)
	r := lead(t, s)

	wantSame(t, "the identity", s.Identity(), Identity{
		Name: "n1", ID: "n1/01", Boot: s.Identity().Boot, Cluster: "c2", Former: []string{"c1"}, Peers: map[string]string{"n3/03": "192.0.2.13:28379"},
	})
	wantSame(t, "the state", s.fsm.image(), image{
		Format: format, Index: 9, Cluster: "c2", Groups: format1Groups(), Members: []string{"n1/01", "n3/03"}, Retired: []string{"n2/02"},
	})
	wantSame(t, "the updates", heard, []string{"cache true", "removed true", "queue true", "removed false", "sessions true"})
	wantSame(t, "the events", events, format1Events())
	// On a slow disk the election may take several terms.
	if term := r.CurrentTerm(); term < 3 {
		t.Errorf("the term is %d, and the stored one was 2", term)
	}
}

func TestADataDirectoryOfFormat1Recovers(t *testing.T) {
	t.Parallel()
	names, err := Recover(copyOfFormat1(t))
	must(t, err)
	wantSame(t, "the groups", names, []string{"cache", "queue", "sessions"})
}

func TestABackupOfFormat1Restores(t *testing.T) {
	t.Parallel()
	backup, err := os.ReadFile(format1Backup)
	must(t, err)
	saved, err := decodeImage(bytes.NewReader(backup))
	must(t, err)
	wantSame(t, "the backup", saved.Groups, format1Groups())

	m := newMachine(t)
	updates, err := (&Store{fsm: m.fsm}).PlanRestore(backup)
	must(t, err)
	must(t, m.commit(updates...))
	want := format1Groups()
	for _, g := range want {
		g.State, g.Version = g.State.AfterRestore(0), 1
	}
	wantSame(t, "the restored groups", m.state.Groups, want)
}

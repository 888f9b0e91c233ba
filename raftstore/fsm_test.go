package raftstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"regent/failover"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func put(name string, version uint64) Update {
	return Update{Name: name, Version: version, State: new(failover.NewGroup(name, failover.DefaultSettings(), "127.0.0.1:1"))}
}

// machine is an fsm with what its observer has heard.
type machine struct {
	*fsm
	t      *testing.T
	heard  []string
	failed error
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t}
	m.fsm = newFSM(Observer{
		Applied: func(name string, g *Group, events []failover.Event) {
			m.heard = append(m.heard, fmt.Sprintf("%s exists=%t events=%d", name, g != nil, len(events)))
		},
		Failed: func(err error) { m.failed = err },
	})
	return m
}

func logOf(t *testing.T, index uint64, e Entry) *raft.Log {
	data, err := e.Encode()
	must(t, err)
	return &raft.Log{Index: index, Term: 1, Data: data}
}

func (m *machine) commit(updates ...Update) error {
	err, _ := m.Apply(logOf(m.t, m.state.Index+1, Entry{Term: 1, Updates: updates})).(error)
	return err
}

func (m *machine) wantHeard(want ...string) {
	m.t.Helper()
	if !slices.Equal(m.heard, want) {
		m.t.Errorf("heard %q, want %q", m.heard, want)
	}
	m.heard = nil
}

func TestUpdatesAreComparedAndSwappedTogether(t *testing.T) {
	m := newMachine(t)
	first := put("a", 0)
	first.Access, first.Events = &Access{Password: "p"}, []failover.Event{{Type: "+monitor"}}
	must(t, m.commit(first))
	before := m.state.Groups["a"]
	for _, refused := range [][]Update{{put("a", 0)}, {put("b", 1)}, {put("b", 0), put("a", 9)}, {{Name: "a", Version: 9}}} {
		if err := m.commit(refused...); !errors.Is(err, ErrConflict) {
			t.Errorf("%+v gave %v", refused, err)
		}
	}
	if err := m.Apply(logOf(t, 6, Entry{Term: 2, Updates: []Update{put("b", 0)}})); err != ErrWrongTerm { //nolint:errorlint // It is not wrapped.
		t.Errorf("an entry of another term gave %v", err)
	}
	m.wantHeard("a exists=true events=1")

	must(t, m.commit(put("a", 1)))
	if g := m.state.Groups["a"]; g.Version != 7 || g.Access.Password != "p" || before.Version != 1 {
		t.Errorf("%+v after %+v", g, before)
	}
	must(t, m.commit(Update{Name: "a", Version: 7}))
	m.wantHeard("a exists=true events=0", "a exists=false events=0")
	must(t, m.await(t.Context(), 8))
}

func TestOnlyTheNewestRecordsAreKept(t *testing.T) {
	m := newMachine(t)
	for i := range uint64(50) {
		u := put("a", i)
		u.Records = []failover.Record{{ID: i}}
		must(t, m.commit(u))
	}
	if r := m.state.Groups["a"].Records; len(r) != maxRecords || r[0].ID != 50-maxRecords || r[maxRecords-1].ID != 49 {
		t.Errorf("kept %+v", r)
	}
}

func TestASnapshotCarriesEverythingAndReportsTheDifference(t *testing.T) {
	ahead, behind := newMachine(t), newMachine(t)
	for _, m := range []*machine{ahead, behind} {
		must(t, m.commit(put("changed", 0), put("gone", 0), put("same", 0)))
		m.heard = nil
	}
	must(t, ahead.commit(put("changed", 1), Update{Name: "gone", Version: 1}, put("new", 0)))
	ahead.Apply(logOf(t, 3, Entry{Term: 1, Cluster: "first"}))
	ahead.Apply(logOf(t, 4, Entry{Term: 1, Cluster: "second"}))
	ahead.StoreConfiguration(5, raft.Configuration{Servers: []raft.Server{{ID: "n1/1"}, {ID: "n2/1"}}})
	ahead.StoreConfiguration(6, raft.Configuration{Servers: []raft.Server{{ID: "n1/1"}}})
	data, err := pack(ahead.image())
	must(t, err)
	must(t, behind.Restore(io.NopCloser(bytes.NewReader(data))))
	behind.wantHeard("gone exists=false events=0", "changed exists=true events=0", "new exists=true events=0")
	if s := behind.state; !reflect.DeepEqual(s, ahead.state) || s.Cluster != "first" || !slices.Equal(s.Retired, []string{"n2/1"}) || behind.told != 6 {
		t.Errorf("%+v from %+v", s, ahead.state)
	}
}

func TestALargeEntryIsCompressed(t *testing.T) {
	e := Entry{Term: 1}
	for i := range 1000 {
		e.Updates = append(e.Updates, put(fmt.Sprint(i), 0))
	}
	data := logOf(t, 1, e).Data
	if got, err := decodeEntry(data); err != nil || !reflect.DeepEqual(got, e) || len(data) > packAbove {
		t.Errorf("%d bytes gave %d updates, %v", len(data), len(got.Updates), err)
	}
}

func TestNothingIsAppliedAfterWhatCannotBeRead(t *testing.T) {
	spoil := func(at int) func(*machine) {
		return func(m *machine) {
			log := logOf(t, 1, Entry{Term: 1, Updates: []Update{put("a", 0)}})
			log.Data[at]++
			m.Apply(log)
		}
	}
	later, err := pack(map[string]any{"format": 2, "groups": "another shape"})
	must(t, err)
	for want, fault := range map[string]func(*machine){
		"log entry 1: it has format 2": spoil(0),
		"log entry 1: wrong checksum":  spoil(20),
		"snapshot: it has format 2":    func(m *machine) { _ = m.Restore(io.NopCloser(bytes.NewReader(later))) },
	} {
		m := newMachine(t)
		fault(m)
		wantText(t, m.failed, want)
		wantText(t, m.commit(put("b", 0)), want)
		_, err := m.Snapshot()
		wantText(t, err, want)
		m.wantHeard()
	}
}

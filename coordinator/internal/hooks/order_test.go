package hooks

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func switchOf(group, from, to string) api.Event {
	return api.Event{Type: "+switch-master", Group: group, From: from + ":1", To: to + ":1", Payload: group + " " + from + " 1 " + to + " 1"}
}

// tell has the Runner take events at once, so that a test can then see what would start.
func (r *rig) tell(events ...api.Event) {
	for _, e := range events {
		r.publish(e)
		r.dispatch(e)
	}
}

// starts checks which calls start now, by their arguments, and returns them.
func (r *rig) starts(want ...string) []*Job {
	r.t.Helper()
	due, _ := r.scripts.takeDue()
	var got []string
	for _, j := range due {
		got = append(got, strings.Join(j.Argv[1:], " "))
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("%q start, want %q", got, want)
	}
	return due
}

// askedForRetry is the error of a script that exits with status 1.
func askedForRetry() error { return exec.Command("sh", "-c", "exit 1").Run() }

func TestAGroupHasOneReconfigCallAtATimeAndOnlyTheNewest(t *testing.T) {
	r := newRig(t, Hook{ClientReconfigScript: script(t, "")})
	r.scripts.retryDelay = 0
	r.tell(switchOf("cache", "a", "b"))
	first := r.starts("cache leader start a 1 b 1")[0]
	r.tell(switchOf("cache", "b", "c"), switchOf("cache", "c", "d"), switchOf("queue", "x", "y"))
	r.starts("queue leader start x 1 y 1")
	r.scripts.finish(first, askedForRetry())
	second := r.starts("cache leader start b 1 d 1")[0]

	// There and back again: the script is still told, and never that the old master is the new one.
	r.tell(switchOf("cache", "d", "e"), switchOf("cache", "e", "d"))
	r.scripts.finish(second, nil)
	r.scripts.finish(r.starts("cache leader start e 1 d 1")[0], askedForRetry())
	r.scripts.finish(r.starts("cache leader start e 1 d 1")[0], askedForRetry())
	r.tell(switchOf("cache", "d", "f"), switchOf("cache", "f", "d"), switchOf("cache", "d", "g"))
	r.scripts.finish(r.starts("cache leader start d 1 g 1")[0], askedForRetry())
	r.dispatch(api.Event{Type: "-monitor", Group: "cache"})
	r.starts()
}

func TestEachOfAGroupsReconfigScriptsHasItsOwnTurn(t *testing.T) {
	one, other := script(t, ""), script(t, "")
	r := newRig(t, Hook{ClientReconfigScript: one}, Hook{Group: "cache", ClientReconfigScript: other}, Hook{Group: "cache", ClientReconfigScript: one})
	r.tell(switchOf("cache", "a", "b"), switchOf("cache", "b", "c"))
	r.scripts.finish(r.starts("cache leader start a 1 c 1", "cache leader start a 1 c 1")[0], nil)
	r.tell(switchOf("cache", "c", "d"))
	if started := r.starts("cache leader start c 1 d 1")[0]; started.Argv[0] != other {
		t.Errorf("%s runs twice at once", started.Argv[0])
	}
}

func TestAReconfigCallWaitsUntilTheNodeWouldNameItsMaster(t *testing.T) {
	r := newRig(t, Hook{ClientReconfigScript: script(t, "")})
	r.scripts.retryDelay = 0
	cutOff, inTouch := time.Time{}, time.Now().Add(time.Hour)
	r.published.SetInTouchUntil(cutOff)
	r.tell(switchOf("cache", "a", "b"))
	r.starts()

	// The node has caught up, and the event of the last switch has yet to reach the hooks.
	r.publish(switchOf("cache", "b", "c"))
	r.published.SetInTouchUntil(inTouch)
	r.starts()
	r.tell(switchOf("cache", "b", "c"))
	r.scripts.finish(r.starts("cache leader start a 1 c 1")[0], askedForRetry())

	r.published.SetInTouchUntil(cutOff)
	r.starts()
	r.published.SetInTouchUntil(inTouch)
	r.starts("cache leader start a 1 c 1")
}

func TestNotificationsOfOneThingKeepTheirOrder(t *testing.T) {
	r := newRig(t, Hook{NotificationScript: script(t, "")})
	r.scripts.retryDelay = 0
	event := func(kind, payload string) api.Event { return api.Event{Type: kind, Group: "cache", Payload: payload} }
	r.tell(
		event("+sdown", "slave x:1 x 1 @ cache a 1"), switchOf("cache", "a", "b"), event("+sdown", "slave y:1 y 1 @ cache b 1"),
		switchOf("cache", "b", "c"), event("-sdown", "slave x:1 x 1 @ cache c 1"),
	)
	for _, j := range r.starts("+sdown slave x:1 x 1 @ cache a 1", "+switch-master cache a 1 b 1", "+sdown slave y:1 y 1 @ cache b 1") {
		r.scripts.finish(j, askedForRetry())
	}
	r.starts("+sdown slave y:1 y 1 @ cache b 1", "+switch-master cache b 1 c 1", "-sdown slave x:1 x 1 @ cache c 1")
}

func TestAScriptsOutputIsBoundedAndWhatItLeavesRunningLives(t *testing.T) {
	notify := script(t, `head -c 1000000 /dev/zero; (until [ -e "$0.go" ]; do sleep 0.05; done; echo late >&2; : > "$0.lived") &`)
	t.Cleanup(func() { _ = os.WriteFile(notify+".go", nil, 0o600) })
	r := newRig(t, Hook{NotificationScript: notify})
	stdout, err1 := os.Create(filepath.Join(t.TempDir(), "stdout"))
	stderr, err2 := os.Create(filepath.Join(t.TempDir(), "stderr"))
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	defer stdout.Close()
	defer stderr.Close()
	r.scripts.output.stdout, r.scripts.output.stderr = stdout, stderr
	r.run(api.Event{Type: "+odown", Payload: "p"})
	r.expectCalls(notify, "<+odown><p>")
	if err := os.WriteFile(notify+".go", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	lab.Eventually(t, "the background process to end", func() error {
		_, err := os.Stat(notify + ".lived")
		if out, late, open := read(stdout.Name()), read(stderr.Name()), len(r.scripts.output.pipes); len(out) != maxOutput || late != "late\n" || open > 0 {
			return fmt.Errorf("%d bytes and %q, with %d pipes open", len(out), late, open)
		}
		return err
	})
	if log := read(r.log); !strings.Contains(log, "prints too much") {
		t.Errorf("the log is %q", log)
	}
}

package sentinel

import (
	"encoding/json"
	"fmt"
	"testing"

	"regent/coordinator/api"
)

func TestChangesBecomeOperations(t *testing.T) {
	t.Parallel()
	calls := make(chan string, 8)
	w := start(t, Options{Ops: operations{call: func(operation, group string, arg any) error {
		text, err := json.Marshal(arg)
		calls <- fmt.Sprintf("%s %s %s", operation, group, text)
		return err
	}}}).dial()
	for _, c := range []struct{ command, reply, call string }{
		{"MONITOR q ::1 6379 2", "+OK", `add q {"addr":"[::1]:6379","allow_unreachable":true,"quorum":2}`},
		{`SET q Down-After-Milliseconds 1500 auth-pass "" rename-command CONFIG x quorum 3`, "+OK",
			`set q {"down_after":"1.5s","quorum":3,"password":"","rename_commands":{"CONFIG":"x"}}`},
		{"FAILOVER q", "+OK", `failover q {"no_wait":true}`},
		{"FAILOVER q coordinated", "+OK", `failover q {"no_wait":true}`},
		{"RESET c*", ":1", "reset cache null"},
		{"REMOVE q", "+OK", "remove q null"},
		{"RESET x*", ":0", ""},
		{"FAILOVER q force", "-ERR Unknown failover option", ""},
		{"SET q quorum 3 parallel-syncs 0", "-ERR Invalid argument '0' for SENTINEL SET 'parallel-syncs'", ""},
		{"SET q down-after-milliseconds 5", "-ERR Invalid argument '5' for SENTINEL SET 'down-after-milliseconds': down-after is 5ms", ""},
		{"SET q failover-timeout 18446744073710", "-ERR Invalid argument", ""},
		{"SET q quorum 3 auth-pass", "-ERR Unknown option or number of arguments for SENTINEL SET 'auth-pass'", ""},
		{"SET q notification-script /bin/true", "-ERR Reconfiguration of scripts path is denied", ""},
		{"DEBUG", "-ERR SENTINEL DEBUG is not supported by Regent", ""},
	} {
		w.Expect("SENTINEL "+c.command, c.reply)
		got := ""
		if len(calls) > 0 {
			got = <-calls
		}
		if got != c.call {
			t.Errorf("%s called %q, want %q", c.command, got, c.call)
		}
	}
}

func TestErrorsKeepSentinelsPrefixes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ code, command, want string }{
		{api.CodeNotFound, "FAILOVER q", "-ERR No such master with that name"},
		{api.CodeInProgress, "FAILOVER q", "-INPROG"},
		{api.CodeNoCandidate, "FAILOVER q", "-NOGOODSLAVE No suitable replica to promote: why  +OK"},
		{api.CodeRefused, "FAILOVER q", "-NOGOODSLAVE"},
		{api.CodeUnavailable, "SET q quorum 1", "-ERR why"},
		{api.CodeConflict, "MONITOR cache 127.0.0.1 1 1", "-ERR Duplicate master name."},
		{api.CodeConflict, "MONITOR q 127.0.0.1 7001 1", "-ERR why"},
		{api.CodeUnavailable, "RESET *", "-ERR cannot reset cache"},
	} {
		start(t, Options{Ops: answering(api.Errorf(c.code, "why\r\n+OK"))}).dial().Expect("SENTINEL "+c.command, c.want)
	}
}

func TestRemoveMayBeRepeated(t *testing.T) {
	t.Parallel()
	p := start(t, Options{Ops: answering(api.Errorf(api.CodeNotFound, "gone"))})
	p.View.Events.Publish(api.Event{Type: "-monitor", Group: "removed"})
	w := p.dial()
	w.Expect("SENTINEL REMOVE removed", "+OK")
	w.Expect("SENTINEL REMOVE misspelt", "-ERR No such master")
}

func TestFailoverThatWaitsForAReplicaIsNotInProgress(t *testing.T) {
	t.Parallel()
	p := start(t, Options{Ops: answering(api.Errorf(api.CodeInProgress, "why"))})
	w := p.dial()
	for _, c := range []struct{ phase, detail, replica, want string }{
		{"park", "", "ok", "-INPROG"},
		{"park", "", "down", "-NOGOODSLAVE"},
		{"park", "its priority is 0", "parked", "-NOGOODSLAVE"},
		{"promote", "it has not confirmed", "down", "-INPROG"},
	} {
		g := cacheGroup()
		g.Failover, g.Instances[1].State = &api.Failover{Phase: c.phase, Detail: c.detail}, c.replica
		p.View.SetGroup(g)
		w.Expect("SENTINEL FAILOVER cache", c.want)
	}
}

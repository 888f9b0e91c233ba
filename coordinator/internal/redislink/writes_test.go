package redislink

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"regent/raftstore"
	"regent/test/lab"
)

func TestWritesAreWhatTheServerFlagsAsWrites(t *testing.T) {
	t.Parallel()
	var check func(commands []any)
	checked := 0
	check = func(commands []any) {
		for _, command := range commands {
			fields := command.([]any)
			if len(fields) > 9 && len(fields[9].([]any)) > 0 {
				check(fields[9].([]any))
				continue
			}
			name := strings.ReplaceAll(fields[0].(string), ":", "_")
			want := slices.Contains(fields[2].([]any), any("write")) && !strings.HasPrefix(name, "function|") || name == "config|resetstat"
			// XGROUP HELP goes with the other subcommands, which are all writes.
			if got := isWrite(name, nil); got != want && name != "xgroup|help" {
				t.Errorf("%s has the flags %v, but isWrite is %t", name, fields[2], got)
			}
			checked++
		}
	}
	check(lab.StartRedis(t).Do("COMMAND").([]any))
	if checked < 200 {
		t.Errorf("the server listed only %d commands", checked)
	}
}

func TestCountWrites(t *testing.T) {
	t.Parallel()
	renames := map[string]string{"CONFIG": "C-1", "DEL": "d-1", "SET": "s-1", "GET": "set"}
	for line, want := range map[string]int64{
		"JSON.SET:calls=3,rejected_calls=9,failed_calls=1": 2,
		"blpop:calls=0,failed_calls=1":                     0,
		"config|get:calls=3":                               0,
		"c-1|get:calls=3":                                  0,
		"d-1:calls=3":                                      3,
		"set:calls=3":                                      3,
	} {
		if got := countWrites("# Commandstats\r\ncmdstat_"+line+"\r\n", renames); got != want {
			t.Errorf("%s counts as %d, want %d", line, got, want)
		}
	}
}

func TestWritesLeaveOutFailuresAndTheReplayOfAFile(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config("appendonly yes", "appendfsync always", "rename-command STRLEN size-1", "rename-command APPEND add-1"))
	l, client := newLink(t, r.Addr, raftstore.Access{}), lab.DialWire(t, r.Addr)
	for _, line := range []string{"add-1 a 1", "size-1 a", "LPUSH a 1", "MULTI", "SET b 1", "SET c 1", "EXEC", "PUBLISH a 1"} {
		client.Do(line)
	}
	r.Do("EVAL", "redis.call('get', 'a') redis.call('set', 'd', 1) return redis.call('set', 'e', 1)", 0)
	if s := sampleOf(t, l); s.Writes != 5 {
		t.Errorf("after 5 writes, got %+v", s)
	}
	r.Restart()
	lab.Eventually(t, "the keys and no writes", func() error {
		if s := sampleOf(t, l); s.Loading || s.Keys != 5 || s.Writes != 0 {
			return fmt.Errorf("got %+v", s)
		}
		return nil
	})
}

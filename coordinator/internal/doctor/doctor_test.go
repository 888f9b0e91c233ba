package doctor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

const (
	note     = api.SeverityNote
	warning  = api.SeverityWarning
	critical = api.SeverityCritical
)

func TestSoundGroupIsOnlyRead(t *testing.T) {
	t.Parallel()
	p := admitWithPassword(t)
	p.master.Do("CONFIG", "RESETSTAT")
	p.isSound()
	reads := []string{"config|resetstat", "hello", "auth", "ping", "info", "config|get", "acl|dryrun", "replconf"}
	for _, match := range regexp.MustCompile(`cmdstat_(.*?):`).FindAllStringSubmatch(p.master.Do("INFO", "commandstats").(string), -1) {
		if !slices.Contains(reads, match[1]) {
			t.Errorf("the audit ran %s", match[1])
		}
	}
}

// The faults of one round are planted together, since each audit takes a second.
func TestSettings(t *testing.T) {
	t.Parallel()
	type fault struct {
		onMaster              bool
		settings              []string
		check, severity, text string
	}
	for name, faults := range map[string][]fault{
		"mild": {
			{true, []string{"save", "", "repl-diskless-sync-delay", "5"}, "no-persistence", warning, "restart empty"},
			{false, []string{"save", ""}, "no-persistence", note, "once promoted"},
			{false, []string{"maxmemory", "100mb"}, "maxmemory-mismatch", warning, "100 MiB and the master's is unlimited"},
			{false, []string{"maxmemory-policy", "allkeys-lru"}, "maxmemory-mismatch", warning, "allkeys-lru"},
			{false, []string{"replica-ignore-maxmemory", "no"}, "maxmemory-mismatch", warning, "replica-ignore-maxmemory"},
			{true, []string{"client-output-buffer-limit", "replica 2mb 0 0"}, "output-buffer-small", warning, "2 MiB"},
			{false, []string{"client-output-buffer-limit", "replica 0 1mb 10"}, "output-buffer-small", warning, "1 MiB for 10 s"},
			{true, []string{"repl-backlog-size", "16kb"}, "backlog-small", warning, "16 KiB"},
			{false, []string{"repl-timeout", "12"}, "repl-timeout-short", warning, "far below"},
			{false, []string{"replica-read-only", "no"}, "writable-replica", warning, "accepts writes"},
			{true, []string{"replica-read-only", "no"}, "writable-replica", warning, "accepts writes"},
			{false, []string{"replica-serve-stale-data", "yes"}, "serves-stale-data", note, "old data"},
			{true, []string{"repl-disable-tcp-nodelay", "yes"}, "tcp-nodelay-off", note, "lag"},
			{false, []string{"repl-diskless-sync", "no"}, "sync-delay-short", note, "repl-diskless-sync no, once it is promoted"},
		},
		"grave": {
			{true, []string{"save", "", "repl-diskless-sync-delay", "0"}, "no-persistence", critical, "repl-diskless-sync-delay 0"},
			{false, []string{"maxmemory", "1000"}, "maxmemory-mismatch", critical, "1000 bytes"},
			{true, []string{"repl-timeout", "10"}, "repl-timeout-short", critical, "between pings"},
			{false, []string{"masterauth", "other"}, "auth-mismatch", critical, "for want of any password"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := admit(t)
			on := map[bool]*lab.Redis{true: p.master, false: p.replica}
			for _, f := range faults {
				set(on[f.onMaster], f.settings...)
			}
			report := p.audit()
			if len(report.Findings) != len(faults) {
				t.Errorf("want %d findings, got %+v", len(faults), report.Findings)
			}
			for _, f := range faults {
				p.apply(finding(t, report, f.check, f.severity, on[f.onMaster].Addr, f.text))
			}
			p.isSound()
			if saved, _ := os.ReadFile(p.master.ConfigFile); !strings.Contains(string(saved), "appendonly yes") {
				t.Errorf("the fix was not saved:\n%s", saved)
			}
		})
	}
}

func TestSyncDelay(t *testing.T) {
	t.Parallel()
	p := admit(t)
	set(p.master, "repl-diskless-sync-delay", "1")
	p.cure("sync-delay-short", warning, p.master.Addr, "repl-diskless-sync-delay 1, when the master restarts")
	if !lab.RedisAtLeast(7, 0) {
		return
	}
	// The group has one replica, so only a limit of 1 can be reached.
	set(p.replica, "repl-diskless-sync-max-replicas", "2")
	set(p.master, "repl-diskless-sync-max-replicas", "1")
	p.cure("sync-delay-short", warning, p.master.Addr, "repl-diskless-sync-max-replicas 1")
}

func TestLimitsThatTheLoadOverruns(t *testing.T) {
	t.Parallel()
	p := admit(t, lab.Config("repl-backlog-size 256kb"))
	set(p.master, "client-output-buffer-limit", "replica 0 64kb 0")
	p.group.Diagnoses = []api.Diagnosis{{Name: "resync-loop", Instance: p.replica.Addr}}
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	wg.Go(func() {
		for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
			p.master.Client.Set(ctx, "k", strings.Repeat("x", 50_000), 0)
		}
	})
	report := p.audit()
	buffer := finding(t, report, "output-buffer-small", critical, p.master.Addr, "pile up")
	if loop := finding(t, report, "resync-loop", critical, p.replica.Addr, "likely cause is output-buffer-small on "+p.master.Addr); loop.Fix != buffer.Fix {
		t.Errorf("the loop's fix is %q, want that of its cause", loop.Fix)
	}
	p.apply(buffer)
	for _, r := range []*lab.Redis{p.master, p.replica} {
		p.apply(finding(t, report, "backlog-small", warning, r.Addr, "a second fill in"))
	}
	report = p.audit()
	if finding(t, report, "resync-loop", critical, p.replica.Addr, "No setting stands out"); len(report.Findings) != 1 {
		t.Errorf("the limits are still too small: %+v", report.Findings)
	}
}

func TestFailedSave(t *testing.T) {
	t.Parallel()
	p := admit(t)
	p.master.Wipe() // the server is left in a directory that is gone
	p.master.Do("BGSAVE")
	lab.Eventually(t, "the save to fail", func() error { return p.master.Has("rdb_last_bgsave_status", "err") })
	f := finding(t, p.audit(), "persistence-failing", critical, p.master.Addr, "refuses writes")
	set(p.master, "dir", p.master.Dir)
	p.apply(f)
	lab.Eventually(t, "the save", func() error { return p.master.Has("rdb_last_bgsave_status", "ok") })
	p.isSound()
}

func TestFailedAppend(t *testing.T) {
	t.Parallel()
	p := admit(t, lab.Config("appendonly yes"))
	limit := func(bytes string) {
		p.apply(api.Finding{Fix: fmt.Sprintf("prlimit --pid %d --fsize=%s:", p.master.PID(), bytes)})
	}
	// Redis would die of the signal that comes with the limit, had it not inherited an order to ignore it.
	p.master.Kill()
	server := lab.StartProcess(t, "redis", exec.Command("sh", "-c", `trap '' XFSZ; exec redis-server "$0" --logfile /dev/null`, p.master.ConfigFile))
	p.master.Process = server
	lab.Eventually(t, "the master", func() error { return p.master.Has("loading", "0") })
	limit("1")
	p.master.Do("SET", "k", "v")
	lab.Eventually(t, "the write to fail", func() error { return p.master.Has("aof_last_write_status", "err") })
	f := finding(t, p.audit(), "persistence-failing", critical, p.master.Addr, "append-only file failed")
	limit("unlimited")
	p.apply(f)
	lab.Eventually(t, "the write", func() error { return p.master.Has("aof_last_write_status", "ok") })
	p.isSound()
}

func TestOverdueSave(t *testing.T) {
	t.Parallel()
	p := admit(t)
	set(p.master, "rdb-key-save-delay", "1000000", "save", "1 1")
	p.master.Fill(100)
	lab.Eventually(t, "a slow save", func() error {
		if seconds := p.master.Info().Int("rdb_current_bgsave_time_sec"); seconds < 5 {
			return fmt.Errorf("it has run for %d s", seconds)
		}
		return nil
	})
	finding(t, p.audit(), "persistence-failing", warning, p.master.Addr, "a restart loses 100 changes")
}

func TestConfigNotSaved(t *testing.T) {
	t.Parallel()
	p := admit(t, lab.NoConfigFile())
	set(p.replica, "replica-read-only", "no")
	report := p.audit()
	finding(t, report, "config-not-saved", warning, p.master.Addr, "without a config file")
	p.apply(finding(t, report, "writable-replica", warning, p.replica.Addr, ""))
}

func TestMembersThatDoNotAnswer(t *testing.T) {
	t.Parallel()
	p := admit(t)
	p.master.Kill()
	report := p.audit()
	finding(t, report, "unreachable-address", warning, p.master.Addr, "cannot connect")
	unchecked(t, report, "all", p.master.Addr)
	for _, check := range []string{"maxmemory-mismatch", "clock-skew", "version-skew"} {
		unchecked(t, report, check, p.replica.Addr)
	}
}

func TestNoPromotableReplica(t *testing.T) {
	t.Parallel()
	p := admit(t)
	set(p.replica, "replica-priority", "0")
	p.cure("no-failover-possible", critical, "", p.replica.Addr+" has replica-priority 0")
}

func TestUnwatchedServers(t *testing.T) {
	t.Parallel()
	audit := func(addr string) (api.DoctorReport, error) { return AuditServer(t.Context(), addr, raftstore.Access{}) }
	r := lab.StartRedis(t, sound, lab.Config("cluster-enabled yes", "cluster-node-timeout 5000", fmt.Sprint("cluster-port ", lab.Port(t))))
	report, _ := audit(r.Addr)
	finding(t, report, "cluster-mode", note, r.Addr, "fails over by itself")
	(&fixture{t: t}).apply(finding(t, report, "cluster-mode", warning, r.Addr, "5000 ms"))
	if report, err := audit(r.Addr); err != nil || slices.ContainsFunc(report.Findings, func(f api.Finding) bool { return f.Severity != note }) {
		t.Errorf("after the fix: %+v, %v", report, err)
	}

	var refusal *api.Error
	if _, err := audit(lab.Addr(t)); !errors.As(err, &refusal) || refusal.Code != api.CodeRedis {
		t.Errorf("with nothing listening: %v", err)
	}
	if _, err := audit(lab.StartSentinels(t, 1).Addrs()[0]); !errors.As(err, &refusal) || !strings.Contains(refusal.Message, "is a Sentinel") {
		t.Errorf("on a Sentinel: %v", err)
	}
}

func TestUnwatchedMaster(t *testing.T) {
	t.Parallel()
	p := admitWithPassword(t)
	set(p.master, "masterauth", "")
	report, err := AuditServer(t.Context(), p.master.Addr, p.access)
	if err != nil {
		t.Fatal(err)
	}
	finding(t, report, "auth-mismatch", critical, p.master.Addr, "no masterauth")
	unchecked(t, report, "no-failover-possible", p.master.Addr)
	unchecked(t, report, "clock-skew", p.master.Addr)
}

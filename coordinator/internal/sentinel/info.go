package sentinel

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

func (c *conn) info(args [][]byte) {
	asked := func(name string) bool {
		return slices.ContainsFunc(args, func(arg []byte) bool { return is(arg, name) })
	}
	all := len(args) == 0 || asked("all") || asked("default") || asked("everything")
	var sections []string
	for _, section := range []struct {
		title  string
		fields func() []string
	}{
		{"Server", c.serverInfo}, {"Clients", c.clientsInfo}, {"Stats", c.statsInfo}, {"CPU", cpuInfo}, {"Sentinel", c.sentinelInfo},
	} {
		if !all && !asked(section.title) {
			continue
		}
		var text strings.Builder
		text.WriteString("# " + section.title + "\r\n")
		for field := range slices.Chunk(section.fields(), 2) {
			text.WriteString(field[0] + ":" + oneLine(field[1]) + "\r\n")
		}
		sections = append(sections, text.String())
	}
	// Sentinel sends a bulk string in RESP3 too, unlike a Redis server.
	c.out.bulk(strings.Join(sections, "\r\n"))
}

func (s *server) serverInfo() []string {
	_, port := hostPort(s.addr.String())
	uptime := int64(time.Since(s.started).Seconds())
	return []string{
		"redis_version", redisVersion, "redis_mode", "sentinel", "regent_version", s.Version,
		"os", runtime.GOOS + " " + runtime.GOARCH, "process_id", number(os.Getpid()), "run_id", s.self().ID, "tcp_port", port,
		"server_time_usec", number(time.Now().UnixMicro()), "uptime_in_seconds", number(uptime), "uptime_in_days", number(uptime / 86400),
	}
}

func (s *server) clientsInfo() []string {
	return []string{
		"connected_clients", number(s.clients()), "maxclients", number(s.MaxClients),
		"pubsub_clients", number(len(s.selected((*conn).subscribed))),
	}
}

func (s *server) statsInfo() []string {
	return []string{
		"total_connections_received", number(s.accepted.Load()), "total_commands_processed", number(s.processed.Load()),
		"rejected_connections", number(s.rejected.Load()),
	}
}

func cpuInfo() []string {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) != nil {
		return nil
	}
	seconds := func(t syscall.Timeval) string { return fmt.Sprintf("%d.%06d", t.Sec, t.Usec) }
	return []string{"used_cpu_sys", seconds(usage.Stime), "used_cpu_user", seconds(usage.Utime)}
}

func (c *conn) sentinelInfo() []string {
	groups, jobs, nodes := c.vouchedGroups(), c.Hooks.Pending(), len(c.peers())+1
	running := 0
	for _, j := range jobs {
		if j.Running {
			running++
		}
	}
	fields := []string{
		"sentinel_masters", number(len(groups)), "sentinel_tilt", "0", "sentinel_tilt_since_seconds", "-1",
		"sentinel_running_scripts", number(running), "sentinel_scripts_queue_length", number(len(jobs)),
		"sentinel_simulate_failure_flags", "0",
	}
	for i, g := range groups {
		status := "ok"
		if !g.DownSince.IsZero() {
			status = "odown"
		} else if !masterOf(g).DownSince.IsZero() {
			status = "sdown"
		}
		host, port := hostPort(g.Master)
		fields = append(fields, "master"+number(i), fmt.Sprintf("name=%s,status=%s,address=%s:%s,slaves=%d,sentinels=%d",
			g.Name, status, host, port, len(replicasOf(g)), nodes))
	}
	return fields
}

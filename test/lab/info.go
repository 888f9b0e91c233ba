package lab

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
)

// Info is the fields of an INFO reply.
type Info map[string]string

// Int is a numeric field, or 0 if there is none.
func (i Info) Int(field string) int64 {
	n, _ := strconv.ParseInt(i[field], 10, 64)
	return n
}

// Upstream is the address that a replica follows, and empty for a master.
func (i Info) Upstream() string {
	if i["role"] != "slave" {
		return ""
	}
	return net.JoinHostPort(i["master_host"], i["master_port"])
}

// TryInfo returns the default sections of INFO. It never fails the test, and nor do the checks built on
// it, which are meant for Eventually and Consistently.
func (r *Redis) TryInfo() (Info, error) { return r.info() }

func (r *Redis) info(sections ...string) (Info, error) {
	text, err := r.Client.Info(context.Background(), sections...).Result()
	if err != nil {
		return nil, fmt.Errorf("INFO on %s: %w", r.Addr, err)
	}
	info := Info{}
	for line := range strings.Lines(text) {
		if field, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[field] = value
		}
	}
	return info, nil
}

// Info is TryInfo for a server that must answer.
func (r *Redis) Info() Info {
	r.t.Helper()
	info, err := r.TryInfo()
	if err != nil {
		r.t.Fatal(err)
	}
	return info
}

// Calls is how often the process has been sent a command, such as "function|load", even in vain.
func (r *Redis) Calls(command string) int {
	r.t.Helper()
	info, err := r.info("commandstats")
	if err != nil {
		r.t.Fatal(err)
	}
	total := 0
	for stat := range strings.SplitSeq(info["cmdstat_"+command], ",") {
		if name, value, _ := strings.Cut(stat, "="); name == "calls" || name == "rejected_calls" {
			n, _ := strconv.Atoi(value)
			total += n
		}
	}
	return total
}

// Has checks that an INFO field has a value.
func (r *Redis) Has(field, want string) error {
	info, err := r.TryInfo()
	if err == nil && info[field] != want {
		err = fmt.Errorf("%s has %s:%s, want %s", r.Addr, field, info[field], want)
	}
	return err
}

// IsMaster checks that the server says that it is a master.
func (r *Redis) IsMaster() error { return r.Has("role", "master") }

// Follows checks that the server is a replica of that address, with its link up.
func (r *Redis) Follows(addr string) error {
	info, err := r.TryInfo()
	switch {
	case err != nil:
		return err
	case info.Upstream() != addr:
		return fmt.Errorf("%s is a %s following %q, want %s", r.Addr, info["role"], info.Upstream(), addr)
	case info["master_link_status"] != "up":
		return fmt.Errorf("the link from %s to %s is down", r.Addr, addr)
	}
	return nil
}

// CatchUp waits until the server has everything that master holds now.
func (r *Redis) CatchUp(master *Redis) {
	r.t.Helper()
	want := master.Info()
	Eventually(r.t, r.Addr+" to catch up with "+master.Addr, func() error {
		got, err := r.TryInfo()
		if err == nil && (got["master_link_status"] != "up" || got["master_replid"] != want["master_replid"] ||
			got.Int("slave_repl_offset") < want.Int("master_repl_offset")) {
			err = fmt.Errorf("its link is %s and it is at %s:%s, want %s:%s", got["master_link_status"],
				got["master_replid"], got["slave_repl_offset"], want["master_replid"], want["master_repl_offset"])
			// A master takes a new id when its first replica attaches.
			if got["master_link_status"] != "up" || got["master_replid"] != want["master_replid"] {
				want = master.Info()
			}
		}
		return err
	})
}

package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// Redis is a redis-server process. Unless an option says otherwise it saves nothing, allows DEBUG, and
// starts a full resync without delay.
type Redis struct {
	*Process
	// Addr is Host and Port together.
	Addr string
	Host string
	Port int
	// With Proxied, Addr is that of Proxy, and DirectAddr, which Client uses, goes round it. Otherwise
	// the two are the same.
	DirectAddr string
	Proxy      *Proxy
	// Dir holds the data. ConfigFile is outside it, and is empty with NoConfigFile.
	Dir, ConfigFile string
	// Client is logged in, never repeats a write, and outlives restarts.
	Client *redis.Client

	options redisOptions
}

type redisOptions struct {
	host    Host
	port    int
	lines   []string
	proxied bool
	noFile  bool
	// mode holds arguments for every life.
	mode     []string
	password string
}

// A RedisOption changes how a server is started.
type RedisOption func(*redisOptions)

// Config adds lines to redis.conf, such as "appendonly yes". They override the lab's defaults.
func Config(lines ...string) RedisOption {
	return func(o *redisOptions) { o.lines = append(o.lines, lines...) }
}

// NoConfigFile passes the configuration as arguments, split at spaces, so that CONFIG REWRITE fails.
func NoConfigFile() RedisOption { return func(o *redisOptions) { o.noFile = true } }

// Password sets requirepass and masterauth.
func Password(password string) RedisOption {
	return func(o *redisOptions) {
		o.password = password
		o.lines = append(o.lines, "requirepass "+password, "masterauth "+password)
	}
}

// ReplicaOf starts the server as a replica. It does not wait for the link.
func ReplicaOf(addr string) RedisOption {
	host, port := splitAddr(addr)
	return Config("replicaof " + host + " " + port)
}

// OnPort uses a port that the test already holds, such as that of a server that it has killed.
func OnPort(port int) RedisOption { return func(o *redisOptions) { o.port = port } }

// Proxied puts a Proxy in front of the server and makes that the address by which masters, replicas and
// coordinators know it. While the server is down the proxy refuses connections as the server would.
func Proxied() RedisOption { return func(o *redisOptions) { o.proxied = true } }

// OnHost runs the server somewhere other than 127.0.0.1.
func OnHost(host Host) RedisOption { return func(o *redisOptions) { o.host = host } }

// StartRedis starts a server and waits until it answers.
func StartRedis(t testing.TB, options ...RedisOption) *Redis {
	t.Helper()
	r := newRedis(t, "redis", options)
	defaults := []string{`save ""`, "repl-diskless-sync-delay 0"}
	if slices.ContainsFunc(r.options.lines, func(line string) bool { return strings.HasPrefix(line, "save ") }) {
		defaults = defaults[1:]
	}
	if RedisAtLeast(7, 0) {
		defaults = append(defaults, "enable-debug-command yes", "enable-protected-configs yes", "shutdown-timeout 0")
	}
	r.configure(defaults)
	r.Start()
	return r
}

func newRedis(t testing.TB, kind string, options []RedisOption) *Redis {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err != nil {
		t.Fatal("redis-server is not on the PATH; run scripts/need.sh redis-server")
	}
	var o redisOptions
	for _, option := range options {
		option(&o)
	}
	if o.port == 0 {
		o.port = Port(t)
	}
	r := &Redis{Host: o.host.ip(), Port: o.port, Dir: t.TempDir(), options: o}
	r.Addr = hostPort(r.Host, r.Port)
	r.DirectAddr = r.Addr
	if o.proxied {
		r.DirectAddr = hostPort(r.Host, Port(t))
		r.Proxy = startProxy(t, r.Addr, r.DirectAddr)
		r.options.lines = append(o.lines, "replica-announce-ip "+r.Host, "replica-announce-port "+strconv.Itoa(r.Port))
	}
	if !o.noFile {
		r.ConfigFile = filepath.Join(flushedDir(t), kind+".conf")
	}
	r.Process = newProcess(t, kind+" "+r.Addr)
	r.ended = func() { r.setAbsent(true) }
	r.Client = NewClient(t, r.DirectAddr, o.password)
	r.Client.AddHook(persistent{})
	return r
}

func (r *Redis) setAbsent(absent bool) {
	if r.Proxy != nil {
		r.Proxy.update(func() { r.Proxy.absent = absent })
	}
}

func (r *Redis) configure(defaults []string) {
	r.t.Helper()
	_, port := splitAddr(r.DirectAddr)
	place := []string{"bind " + r.Host, "port " + port, "dir " + r.Dir, "protected-mode no"}
	r.options.lines = slices.Concat(place, defaults, r.options.lines)
	r.ResetConfig()
}

// ResetConfig puts the config file back as it first was, undoing any CONFIG REWRITE.
func (r *Redis) ResetConfig() {
	r.t.Helper()
	if r.ConfigFile == "" {
		return
	}
	if err := os.WriteFile(r.ConfigFile, []byte(strings.Join(r.options.lines, "\n")+"\n"), 0o600); err != nil {
		r.t.Fatal(err)
	}
}

// Start starts a server that has ended, from its config file and data as they now are, and waits until
// it answers, if only with LOADING. The extra arguments, such as "--key-load-delay", "20000", hold for
// this life.
func (r *Redis) Start(extra ...string) {
	r.t.Helper()
	args := []string{"redis-server"}
	if r.ConfigFile != "" {
		args = append(args, r.ConfigFile)
	} else {
		for _, line := range r.options.lines {
			for _, word := range strings.Fields("--" + line) {
				args = append(args, strings.Trim(word, `"`))
			}
		}
	}
	r.run(r.options.host.command(slices.Concat(args, r.options.mode, extra)...))
	r.await(func() error {
		err := r.Client.Ping(context.Background()).Err()
		if reply := redis.Error(nil); errors.As(err, &reply) {
			return nil
		}
		return err
	})
	r.setAbsent(false)
}

// Restart is Kill and Start. The server keeps what it had saved, which by default is nothing.
func (r *Redis) Restart(extra ...string) {
	r.t.Helper()
	r.Kill()
	r.Start(extra...)
}

// RestartEmpty is Kill, Wipe and Start.
func (r *Redis) RestartEmpty() {
	r.t.Helper()
	r.Kill()
	r.Wipe()
	r.Start()
}

// ResetHost is Restart for a Proxied server whose host goes down without sending a packet. A peer learns
// that its connection is gone only when it next sends on it. The proxy's faults end.
func (r *Redis) ResetHost(extra ...string) {
	r.t.Helper()
	r.Proxy.BlackHole()
	r.Restart(extra...)
	r.Proxy.forget()
}

// Wipe deletes the data of a server that has ended. The config file stays.
func (r *Redis) Wipe() {
	r.t.Helper()
	emptyDir(r.t, r.Dir)
}

func emptyDir(t testing.TB, dir string) {
	t.Helper()
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		t.Fatal(err)
	}
}

// Do runs a command and returns its reply, which is nil for a missing key. An error fails the test.
func (r *Redis) Do(args ...any) any {
	r.t.Helper()
	reply, err := r.Client.Do(context.Background(), args...).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		r.t.Fatalf("%v on %s: %v", args, r.Addr, err)
	}
	return reply
}

// Fill writes the keys key:0 to key:n-1.
func (r *Redis) Fill(n int) {
	r.t.Helper()
	pipe := r.Client.Pipeline()
	for i := range n {
		pipe.Set(context.Background(), fmt.Sprint("key:", i), i, 0)
	}
	if _, err := pipe.Exec(context.Background()); err != nil {
		r.t.Fatalf("fill %s: %v", r.Addr, err)
	}
}

// Keys is the number of keys in database 0.
func (r *Redis) Keys() int {
	r.t.Helper()
	return int(r.Do("DBSIZE").(int64))
}

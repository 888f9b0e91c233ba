//go:build clients

package clients

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"regent/test/lab"
)

const (
	group    = "cache"
	password = "sentinel-password"
	key      = "written"
)

var errAbsent = errors.New("the replica lacks the member")

// app is an application with two clients of one library, both with the library's defaults: one for the
// master, which is never replaced, and one for replicas.
type app struct {
	// write adds a member to the set at key, and read looks for it on a replica.
	write, read func(member string) error
	// reopen replaces the client for replicas.
	reopen func() error
}

var libraries = map[string]func(t *testing.T, addrs []string) app{
	"go-redis":   goRedis,
	"rueidis":    rueidisApp,
	"ioredis":    script("node", "testdata/app.js", "ioredis"),
	"node-redis": script("node", "testdata/app.js", "node-redis"),
	// Debian's packages are visible only to Debian's Python.
	"redis-py": script("/usr/bin/python3", "testdata/app.py"),
}

func found(present bool, err error) error {
	if err == nil && !present {
		return errAbsent
	}
	return err
}

func goRedis(t *testing.T, addrs []string) app {
	open := func(replicas bool) *redis.Client {
		client := redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: group, SentinelAddrs: addrs, SentinelPassword: password, ReplicaOnly: replicas,
		})
		t.Cleanup(func() { client.Close() })
		return client
	}
	master, replica := open(false), open(true)
	return app{
		write: func(member string) error { return master.SAdd(t.Context(), key, member).Err() },
		read:  func(member string) error { return found(replica.SIsMember(t.Context(), key, member).Result()) },
		reopen: func() error {
			err := replica.Close()
			replica = open(true)
			return err
		},
	}
}

func rueidisApp(t *testing.T, addrs []string) app {
	open := func(replicas bool) rueidis.Client {
		client, err := rueidis.NewClient(rueidis.ClientOption{
			InitAddress: slices.Clone(addrs), ReplicaOnly: replicas,
			Sentinel: rueidis.SentinelOption{MasterSet: group, Password: password},
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(client.Close)
		return client
	}
	master, replica := open(false), open(true)
	return app{
		write: func(member string) error {
			return master.Do(t.Context(), master.B().Sadd().Key(key).Member(member).Build()).Error()
		},
		read: func(member string) error {
			// rueidis retries a read until its context ends.
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return found(replica.Do(ctx, replica.B().Sismember().Key(key).Member(member).Build()).AsBool())
		},
		reopen: func() error {
			replica.Close()
			replica = open(true)
			return nil
		},
	}
}

// script runs an application in another language. It gets the group, the password and the addresses as
// arguments and one request a line on its standard input: write, read or reopen, then a key and a
// member. It answers each with a line on descriptor 3: ok, or the error.
func script(command ...string) func(*testing.T, []string) app {
	return func(t *testing.T, addrs []string) app {
		cmd := exec.Command(command[0], slices.Concat(command[1:], []string{group, password}, addrs)...)
		requests, err := cmd.StdinPipe()
		if err != nil {
			t.Fatal(err)
		}
		answers, theirs, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		defer theirs.Close()
		t.Cleanup(func() { answers.Close() })
		cmd.ExtraFiles = []*os.File{theirs}
		lab.StartProcess(t, "application", cmd)

		lines := bufio.NewScanner(answers)
		ask := func(verb, member string) error {
			fmt.Fprintln(requests, verb, key, member)
			_ = answers.SetReadDeadline(time.Now().Add(lab.Patience))
			if !lines.Scan() {
				return errors.Join(errors.New("the application does not answer"), lines.Err())
			}
			if lines.Text() != "ok" {
				return errors.New(lines.Text())
			}
			return nil
		}
		return app{
			write:  func(member string) error { return ask("write", member) },
			read:   func(member string) error { return ask("read", member) },
			reopen: func() error { return ask("reopen", "-") },
		}
	}
}

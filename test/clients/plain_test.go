//go:build clients

package clients

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"regent/test/lab"
)

// A plainApp has one client with a redis:// URL and its library's defaults.
type plainApp struct {
	// push appends a value to a list, which is not safe to repeat, and then reads the list's last value.
	push func(list, value string) (last string, err error)
	// process is nil for a library in Go.
	process *lab.Process
}

var plainLibraries = map[string]func(t *testing.T, url string) plainApp{
	"go-redis":   plainGoRedis,
	"rueidis":    plainRueidis,
	"ioredis":    plainScript("node", "testdata/app.js", "ioredis"),
	"node-redis": plainScript("node", "testdata/app.js", "node-redis"),
	"redis-py":   plainScript(python, "testdata/app.py"),
	"redis-rb":   plainScript(ruby, "testdata/app.rb"),
	"php-redis":  plainScript(php, "testdata/app.php"),
}

func plainScript(command ...string) func(*testing.T, string) plainApp {
	return func(t *testing.T, url string) plainApp {
		p := startProgram(t, command, []string{url})
		return plainApp{func(list, value string) (string, error) { return p.ask("push", list, value) }, p.Process}
	}
}

func plainGoRedis(t *testing.T, url string) plainApp {
	options, err := redis.ParseURL(url)
	if err != nil {
		t.Fatal(err)
	}
	client := redis.NewClient(options)
	t.Cleanup(func() { client.Close() })
	return plainApp{push: func(list, value string) (string, error) {
		if err := client.RPush(t.Context(), list, value).Err(); err != nil {
			return "", err
		}
		return client.LIndex(t.Context(), list, -1).Result()
	}}
}

// plainRueidis reads through the client's cache, which only an invalidation from the server empties in time. It leaves
// each value cached, so a change of master that loses the tracking leaves the next read stale for good.
func plainRueidis(t *testing.T, url string) plainApp {
	client, err := rueidis.NewClient(rueidis.MustParseURL(url))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return plainApp{push: func(list, value string) (last string, err error) {
		if err := client.Do(t.Context(), client.B().Rpush().Key(list).Element(value).Build()).Error(); err != nil {
			return "", err
		}
		stale := lab.Poll(lab.Patience/2, func() error {
			for range 2 {
				reply := client.DoCache(t.Context(), client.B().Lindex().Key(list).Index(-1).Cache(), time.Hour)
				if last, err = reply.ToString(); err != nil || last == value && reply.IsCacheHit() {
					return nil //nolint:nilerr // An error ends the polling, and is returned below.
				}
			}
			return fmt.Errorf("the cache never held %s; the last read gave %s", value, last)
		})
		return last, errors.Join(err, stale)
	}}
}

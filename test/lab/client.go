package lab

import (
	"context"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Tests dial dead servers on purpose, and go-redis would log every failure.
func init() { logging.Disable() }

// NewClient returns a client that sends each command once and nothing of its own, and is closed when
// the test ends. The password may be empty.
func NewClient(t testing.TB, addr, password string) *redis.Client {
	client := redis.NewClient(&redis.Options{
		Addr: addr, Password: password,
		Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		MaxRetries:               -1, DialerRetries: 1, DialerRetryTimeout: time.Millisecond,
		ContextTimeoutEnabled: true, ReadTimeout: 10 * time.Second,
		ReadBufferSize: 4096, WriteBufferSize: 4096,
		// After as many failed dials as the pool is large, go-redis repeats the error without dialling.
		PoolSize: 1000,
		Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
			return (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, network, addr)
		},
	})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func splitAddr(addr string) (host, port string) {
	host, port, _ = net.SplitHostPort(addr)
	return host, port
}

// RedisVersion is the version of the redis-server on the PATH, such as 7.0.15.
var RedisVersion = sync.OnceValue(func() string {
	out, _ := exec.Command("redis-server", "--version").Output()
	return string(regexp.MustCompile(`\d+\.\d+\.\d+`).Find(out))
})

func redisMajor() int {
	major, _ := strconv.Atoi(regexp.MustCompile(`^\d+`).FindString(RedisVersion()))
	return major
}

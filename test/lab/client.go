package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"sync"
	"syscall"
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

// persistent repeats a harmless command whose connection was closed under it. Regent drops the clients of a
// server that changes role, and a test that only looks at the server must not fail for that.
type persistent struct{}

func (persistent) DialHook(next redis.DialHook) redis.DialHook { return next }

func (persistent) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (persistent) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	harmless := []string{"info", "role", "dbsize", "get", "exists", "smembers", "config", "save", "fcall_ro"}
	return func(ctx context.Context, cmd redis.Cmder) (err error) {
		for range 5 {
			err = next(ctx, cmd)
			dropped := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
			if !dropped || !slices.Contains(harmless, cmd.Name()) {
				break
			}
		}
		return err
	}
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

// RedisAtLeast reports whether RedisVersion is that one or later.
func RedisAtLeast(major, minor int) bool {
	var have [2]int
	_, _ = fmt.Sscanf(RedisVersion(), "%d.%d", &have[0], &have[1])
	return slices.Compare(have[:], []int{major, minor}) >= 0
}

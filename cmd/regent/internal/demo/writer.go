package demo

import (
	"context"
	"errors"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/api"
)

// writesKey is a bitmap in which write n sets bit n, so that a demo left running stays small.
const writesKey = "demo:writes"

// writer acts as an application does: it writes to the master that it was told, and asks again on an error.
type writer struct {
	regent *api.Client

	mu sync.Mutex
	// acked has a bit set for each acknowledged write, in the order of Redis's bitmaps.
	acked []byte
	count int
	// firstAck is when each server first acknowledged a write.
	firstAck map[string]time.Time
}

func dialRedis(addr string) *redis.Client {
	return redis.NewClient(&redis.Options{
		Addr: addr, Protocol: 2, DisableIdentity: true, MaxRetries: -1, DialerRetries: 1, DialerRetryTimeout: time.Millisecond,
		PoolSize: 1, DialTimeout: time.Second, ReadTimeout: time.Second, ContextTimeoutEnabled: true,
	})
}

func (w *writer) run(ctx context.Context) {
	var n int64
	// failed is the epoch of the master that last gave an error.
	for failed := uint64(0); pause(ctx, time.Millisecond); {
		master, err := w.regent.Master(ctx, group, api.MasterQuery{After: failed, Wait: 250 * time.Millisecond})
		if err != nil {
			pause(ctx, 50*time.Millisecond)
			continue
		}
		client := dialRedis(master.Addr)
		for ; client.SetBit(ctx, writesKey, n, 1).Err() == nil; n++ {
			w.record(n, master.Addr)
			pause(ctx, time.Millisecond)
		}
		client.Close()
		failed, n = master.Epoch, n+1
	}
}

func (w *writer) record(n int64, addr string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for int64(len(w.acked)) <= n/8 {
		w.acked = append(w.acked, 0)
	}
	w.acked[n/8] |= 0x80 >> (n % 8)
	w.count++
	if w.firstAck[addr].IsZero() {
		w.firstAck[addr] = time.Now()
	}
}

// progress returns how many writes have been acknowledged, and when addr first acknowledged one.
func (w *writer) progress(addr string) (int, time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.count, w.firstAck[addr]
}

// countLost counts the writes acknowledged so far, and those of them that the server at addr lacks.
func (w *writer) countLost(ctx context.Context, addr string) (acked, lost int, err error) {
	w.mu.Lock()
	want, acked := slices.Clone(w.acked), w.count
	w.mu.Unlock()
	client := dialRedis(addr)
	defer client.Close()
	held, err := client.Get(ctx, writesKey).Bytes()
	if err != nil && !errors.Is(err, redis.Nil) {
		return 0, 0, err
	}
	for i, b := range want {
		if i < len(held) {
			b &^= held[i]
		}
		lost += bits.OnesCount8(b)
	}
	return acked, lost, nil
}

// pause reports whether ctx is still alive after d.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

package demo

import (
	"context"
	"errors"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// writesKey is a bitmap in which write n sets bit n, so that a demo left running stays small.
const writesKey = "demo:writes"

// Damage is what the client suffered.
type Damage struct {
	Acknowledged int `json:"acknowledged"`
	// Lost counts the acknowledged writes that the new master lacks.
	Lost int `json:"lost"`
	// Errors includes InDoubt, of which the new master has InDoubtApplied. OtherError is the last of the rest.
	Errors         int    `json:"errors"`
	InDoubt        int    `json:"in_doubt"`
	InDoubtApplied int    `json:"in_doubt_applied"`
	OtherError     string `json:"other_error,omitempty"`
	Reconnections  int    `json:"reconnections"`
}

// bitmap is in the order of Redis's.
type bitmap []byte

func (b *bitmap) set(n int64) {
	for int64(len(*b)) <= n/8 {
		*b = append(*b, 0)
	}
	(*b)[n/8] |= 0x80 >> (n % 8)
}

// shared counts the bits that are set in both.
func (b *bitmap) shared(other bitmap) (n int) {
	for i := range min(len(*b), len(other)) {
		n += bits.OnesCount8((*b)[i] & other[i])
	}
	return n
}

// writer is an application that knows one Redis address. It repeats no write, so that no error is hidden.
type writer struct {
	addr string

	mu             sync.Mutex
	acked, inDoubt bitmap
	seen           Damage
	connections    int
	// resumed is when the first write that was sent after marked was acknowledged.
	marked, resumed time.Time
}

func redisOptions(addr string) *redis.Options {
	return &redis.Options{
		Addr: addr, Protocol: 2, DisableIdentity: true, MaxRetries: -1, DialerRetries: 1, DialerRetryTimeout: time.Millisecond,
		PoolSize: 1, DialTimeout: time.Second, ReadTimeout: time.Second, ContextTimeoutEnabled: true,
	}
}

func dialRedis(addr string) *redis.Client { return redis.NewClient(redisOptions(addr)) }

func (w *writer) run(ctx context.Context) {
	options := redisOptions(w.addr)
	// The gateway has its own limits, and says what became of the write.
	options.ReadTimeout = waitLimit
	options.OnConnect = func(context.Context, *redis.Conn) error {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.seen.Reconnections = w.connections
		w.connections++
		return nil
	}
	client := redis.NewClient(options)
	defer client.Close()
	for n := int64(0); pause(ctx, time.Millisecond); n++ {
		sent := time.Now()
		w.record(n, sent, client.SetBit(ctx, writesKey, n, 1).Err())
	}
}

func (w *writer) record(n int64, sent time.Time, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil:
		w.acked.set(n)
		w.seen.Acknowledged++
		if w.resumed.IsZero() && sent.After(w.marked) {
			w.resumed = time.Now()
		}
		return
	case redis.HasErrorPrefix(err, "INDOUBT"):
		w.inDoubt.set(n)
		w.seen.InDoubt++
	default:
		w.seen.OtherError = err.Error()
	}
	w.seen.Errors++
}

func (w *writer) mark() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.marked, w.resumed = time.Now(), time.Time{}
}

// progress returns how many writes have been acknowledged, and when they resumed after mark.
func (w *writer) progress() (int, time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.seen.Acknowledged, w.resumed
}

// damage compares what the client has been told so far with what the server at addr holds.
func (w *writer) damage(ctx context.Context, addr string) (Damage, error) {
	w.mu.Lock()
	d, acked, inDoubt := w.seen, slices.Clone(w.acked), slices.Clone(w.inDoubt)
	w.mu.Unlock()
	client := dialRedis(addr)
	defer client.Close()
	held, err := client.Get(ctx, writesKey).Bytes()
	if err != nil && !errors.Is(err, redis.Nil) {
		return d, err
	}
	d.Lost, d.InDoubtApplied = d.Acknowledged-acked.shared(held), inDoubt.shared(held)
	return d, nil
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

//go:build chaos && linux

package chaos

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	// A key is retired after keyLife operations, which keeps its check short. Time plays no part, so the keys
	// that were in use before an outage are those in use after it.
	keyLife = 150
	// liveKeys is how many of a group's keys are in use. The first is a register, and the others are logs.
	liveKeys = 3
)

// A key is a register, which clients SET, or a log, to which they APPEND. No two writes have the same value, so a
// log shows each write that took effect, as often as it did.
type key struct {
	name string
	log  bool
	ops  []*operation
}

type verb string

const (
	get      verb = "GET"
	set      verb = "SET"
	appendTo verb = "APPEND"
)

// An operation is one command, as its client saw it.
type operation struct {
	key  *key
	verb verb
	// value is what it writes, and ends in a space.
	value string
	by    *client

	sent, returned time.Time
	outcome        outcome
	// reply is what Redis's answer said, as text. A missing key reads as "".
	reply string
}

// An outcome is "answered", the first word of an error, or what became of the connection.
type outcome string

const (
	answered outcome = "answered"
	inDoubt  outcome = "INDOUBT"
	timedOut outcome = "timed out"
	closed   outcome = "connection closed"
)

// refusals are the errors which say that a command had no effect. All but the first two are Redis's own.
var refusals = []outcome{"NOTRUN", "EXECABORT", "NOREPLICAS", "READONLY", "LOADING"}

func (o outcome) refused() bool { return slices.Contains(refusals, o) }

// open means that the command may take effect at any later time, or never.
func (o outcome) open() bool { return o == inDoubt || o == timedOut || o == closed }

func (o *operation) String() string {
	return fmt.Sprintf("%s %s %s(sent by %s at %s, %s at %s)", o.verb, o.key.name, o.value, o.by.name, clock(o.sent), o.outcome, clock(o.returned))
}

// history is all that the clients of one group have sent. It is read only while no client runs.
type history struct {
	mu   sync.Mutex
	live [liveKeys]*key
	keys []*key
	// settled is how many of the keys are of earlier rounds.
	settled int
	values  int
}

// next draws an operation on one of the keys in use.
func (h *history) next(by *client, writes bool) *operation {
	h.mu.Lock()
	defer h.mu.Unlock()
	slot := rand.IntN(liveKeys)
	if k := h.live[slot]; k == nil || len(k.ops) >= keyLife {
		h.live[slot] = h.newKey(slot > 0)
	}
	if writes {
		return h.write(by, h.live[slot])
	}
	return h.live[slot].read(by)
}

func (h *history) newKey(log bool) *key {
	k := &key{name: fmt.Sprint("key", len(h.keys)), log: log}
	h.keys = append(h.keys, k)
	return k
}

func (h *history) write(by *client, k *key) *operation {
	h.values++
	o := &operation{key: k, verb: set, value: fmt.Sprint(h.values, " "), by: by}
	if k.log {
		o.verb = appendTo
	}
	k.ops = append(k.ops, o)
	return o
}

func (k *key) read(by *client) *operation {
	o := &operation{key: k, verb: get, by: by}
	k.ops = append(k.ops, o)
	return o
}

// closeRound retires the keys in use, and returns all the keys of the round.
func (h *history) closeRound() []*key {
	keys := h.keys[h.settled:]
	h.live, h.settled = [liveKeys]*key{}, len(h.keys)
	return keys
}

package relay

import (
	"bytes"
	"time"

	"regent/gateway/internal/resp"
)

const (
	// heartbeat is how often a server is probed unasked.
	heartbeat = 100 * time.Millisecond
	// blockDelay is how long a server is given to read a command before a probe shows that it has.
	blockDelay = 2 * time.Millisecond
)

// history is a server's place in the replication stream.
type history struct {
	id     string
	offset int64
	// parent is the id that it had before its promotion, and fork the last offset that it had under that.
	parent string
	fork   int64
	// settled is the offset of a heartbeat before the last. Every reply up to there has had time to arrive.
	settled, settling int64
	settlingSince     time.Duration
	// asked is when the last probe that has been answered was sent.
	asked time.Duration
}

func (h *history) read(info []byte) {
	h.id, h.offset = field(info, "master_replid"), resp.Number([]byte(field(info, "master_repl_offset")))
	h.parent, h.fork = field(info, "master_replid2"), resp.Number([]byte(field(info, "second_repl_offset")))-1
}

// field returns a value from a reply to INFO.
func field(info []byte, name string) string {
	_, rest, _ := bytes.Cut(info, []byte("\n"+name+":"))
	value, _, _ := bytes.Cut(rest, []byte("\r"))
	return string(value)
}

// vouch asks for proof that the server was still there, in its role, after all that l has received.
func (sv *server) vouch(l *link) {
	if sv.probes.want(l, &l.probed); l.probed.wanted {
		sv.probe()
	}
}

func (sv *server) probe() {
	if sv.connected && !sv.probes.busy {
		sv.probes.begin(sv.relay.now(), probed)
		sv.owe()
		sv.prober.call(sv.probeAnswered, "INFO", "replication")
	}
}

// probeSoon shows that a command with no reply has blocked, and so is not in doubt if the server then crashes.
func (sv *server) probeSoon() {
	if !sv.probeDue {
		sv.probeDue = true
		sv.relay.loop.After(2*blockDelay, func() {
			sv.probeDue = false
			sv.probe()
		})
	}
}

// probeAnswered takes an error, such as BUSY, for a sign of life: no change of role can come between a script's commands.
func (sv *server) probeAnswered(info []byte) {
	h, sent := &sv.history, sv.probes.sent
	if !resp.Failed(info) {
		if err := sv.checkRole(info); err != nil {
			sv.lost(err)
			return
		}
		if h.read(info); sent-h.settlingSince >= heartbeat/2 {
			h.settled, h.settling, h.settlingSince = h.settling, h.offset, sent
		}
	}
	if took := sv.relay.now() - sent; took < sv.roundTrip || sv.roundTrip == 0 {
		sv.roundTrip = min(took, heartbeat)
	}
	h.asked = sent
	if sv.probes.pass(probed); len(sv.probes.waiting) > 0 {
		sv.probe()
	}
}

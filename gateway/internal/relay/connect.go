package relay

import (
	"errors"
	"fmt"
	"time"

	"regent/gateway/internal/resp"
)

const (
	firstRetry   = 5 * time.Millisecond
	longestRetry = 100 * time.Millisecond
	// ownRules is the ACL that the gateway's user needs.
	ownRules = "&" + barrierChannel + " +ping +info +publish +wait +client|unblock +script|load +command"
)

// unfit is a fault that only a change of settings can mend.
type unfit struct{ error }

// connect dials the gateway's own links, and goes on trying until they are verified or the server is retired.
func (sv *server) connect() {
	if sv.retired || sv.prober != nil {
		return
	}
	sv.prober, sv.waiter = &link{server: sv, use: control}, &link{server: sv, use: control}
	sv.prober.dial()
	sv.waiter.dial()
}

// verify finds out which process a control link has reached.
func (sv *server) verify(l *link, login []string) {
	r := sv.relay
	check := func(what string, test func(reply []byte) error) func([]byte) {
		return func(reply []byte) {
			var err error
			switch {
			case resp.FailedWith(reply, "NOAUTH", "WRONGPASS"), what == "AUTH" && resp.FailedWith(reply, "ERR AUTH", "ERR invalid"):
				err = unfit{errors.New("it refuses the gateway's own login; give a valid one with --redis-user and --redis-password-file, or none if it has no password")}
			case resp.FailedWith(reply, "NOPERM"):
				err = unfit{fmt.Errorf("the gateway's user may not run %s; give it %s", what, ownRules)}
			case resp.Failed(reply):
				err = fmt.Errorf("it answers %s with %s", what, errorCode(reply))
			case test != nil:
				err = test(reply)
			}
			if err != nil {
				sv.lost(err)
			}
		}
	}
	if l == sv.prober {
		l.call(func(reply []byte) {
			sv.locked = resp.FailedWith(reply, "NOAUTH")
			if r.NeedPassword && (reply[0] == '+' || resp.FailedWith(reply, "NOPERM", "LOADING", "BUSY", "MISCONF", "MASTERDOWN")) {
				sv.lost(unfit{errors.New("it asks for no password, and the gateway listens beyond loopback, so anyone could use it; " +
					"set a password, listen on 127.0.0.1, or add --allow-unprotected")})
			}
		}, "PING")
	}
	if len(login) > 0 {
		l.call(check("AUTH", nil), login...)
	}
	l.call(check("INFO", func(reply []byte) error {
		if field(reply, "run_id") != sv.process.RunID {
			return errors.New("it is not the process that the nodes have checked, so it must have restarted")
		}
		sv.version = field(reply, "redis_version") + field(reply, "valkey_version")
		return nil
	}), "INFO", "server")
	l.call(check("INFO", func(reply []byte) error {
		if field(reply, "loading") != "0" {
			return errors.New("it is loading its data")
		}
		return nil
	}), "INFO", "persistence")
	l.call(check("INFO", func(reply []byte) error { return sv.verified(l, reply) }), "INFO", "replication")
}

// errorCode leaves out an error's text, in which a server may quote the password.
func errorCode(reply []byte) string {
	end := 1
	for end < len(reply) && reply[end] >= 'A' && reply[end] <= 'Z' {
		end++
	}
	if resp.FailedWith(reply, "ERR max number") {
		return "ERR max number of clients reached"
	}
	return string(reply[1:end])
}

func (sv *server) verified(l *link, info []byte) error {
	if err := sv.checkRole(info); err != nil {
		return err
	}
	// A master takes a new id when it is promoted. While the gateway was not looking, this one may have copied another.
	if sv.master && sv.generation > 0 && field(info, "master_replid") != sv.history.id {
		return errWasReplica
	}
	if l.ready = true; !sv.prober.ready || !sv.waiter.ready {
		return nil
	}
	sv.history.read(info)
	sv.connected, sv.connectedAt, sv.retries = true, sv.relay.now(), 0
	sv.generation++
	sv.relay.scripts.each(sv.loadScript)
	sv.prepare()
	sv.probe()
	return nil
}

// changed is a server that is no longer what its links were opened to.
type changed struct{ error }

var errWasReplica = changed{errors.New("it has been a replica meanwhile")}

func (sv *server) checkRole(info []byte) error {
	switch master := field(info, "role") == "master"; {
	case sv.master && !master:
		return changed{errors.New("it is a replica now")}
	case !sv.master && master:
		return changed{errors.New("it is a master now")}
	case !master && field(info, "master_sync_in_progress") == "1":
		return changed{errors.New("it is in a full resync")}
	case master && sv.generation > 0 && field(info, "master_replid") != sv.history.id && field(info, "second_repl_offset") != "-1":
		// A new id with no parent only means that it has made or freed its backlog.
		return errWasReplica
	}
	return nil
}

// prepare opens the server once it has answered all that was asked of it. With min-acks a master is announced before it
// takes writes, so it is given the time of one barrier to get its replicas.
func (sv *server) prepare() {
	sv.prober.call(func([]byte) {
		if sv.master && !sv.relay.Reads && (sv.relay.Durable || sv.relay.route.MinAcks > 0) {
			sv.warming = true
			sv.nextBarrier()
		} else {
			sv.finishOpening()
		}
	}, "INFO", "replication")
}

func (sv *server) finishOpening() {
	r := sv.relay
	if sv.open || sv.retired || sv.unproven || r.hold.active {
		return
	}
	sv.open = true
	if r.opened(sv); r.learnt != sv.version && sv.connected {
		r.learnt = sv.version
		sv.prober.call(func(reply []byte) {
			if !resp.Failed(reply) {
				r.commands.Learn(reply)
			}
		}, "COMMAND")
	}
}

// lost takes the failure of a control link. Clients' links may well be sound, and go on if the server proves to be the same.
func (sv *server) lost(err error) {
	r, was := sv.relay, sv.connected
	if r.served == nil && sv.master && errors.As(err, new(unfit)) {
		r.Unfit(fmt.Errorf("cannot use the master %s: %w", sv.process.Addr, err))
	}
	// In a failover the first few tries are bound to fail.
	if sv.retries++; sv.retries == 8 || sv.retries > 8 && err.Error() != sv.problem {
		r.Log.Warn("a server cannot be used", "server", sv.process.Addr, "cause", err)
	}
	sv.problem = err.Error()
	sv.disconnect()
	if errors.As(err, new(changed)) && sv.generation > 0 && !sv.retired {
		// It still answers, and its refusals will show that the writes in flight did not run.
		sv.retire(sv.patience())
		r.follow()
	} else if !sv.retired {
		sv.retry = r.loop.After(min(firstRetry<<min(sv.retries-1, 8), longestRetry), sv.connect)
	}
	if was {
		r.chooseReadable()
		r.wake()
	}
}

func (sv *server) disconnect() {
	if sv.retry != nil {
		sv.retry.Stop()
	}
	if sv.prober == nil {
		return
	}
	sv.prober.close()
	sv.waiter.close()
	sv.prober, sv.waiter, sv.connected, sv.open, sv.owedSince = nil, nil, false, false, 0
	sv.probes.fail(probed)
	sv.barriers.fail(confirmed)
	for l := range sv.links {
		l.unblocking = false
		l.review()
	}
}

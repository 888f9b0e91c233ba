//go:build chaos && linux

package chaos

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"regent/test/lab"
)

// writesKey holds all of a group's data: write number n sets bit n. One GET so shows all that a server holds.
const writesKey = "writes"

const (
	writeInterval = 20 * time.Millisecond
	// retryPause keeps the writers that are turned away, which is most of them, from spinning.
	retryPause   = 40 * time.Millisecond
	writeTimeout = time.Second
)

func (w *write) command() []string { return []string{"SETBIT", writesKey, strconv.Itoa(w.n), "1"} }

// A writer keeps its connection until that fails, as most clients do.
type writer struct {
	g    *group
	from *host
	// only is the one server that it writes to. Without one, it looks the master up after any error.
	only   *server
	lookup func() (string, error)
	// confirms makes it follow each write with WAIT 1.
	confirms bool
	// refused is a write that no server ran, whose number can be used again.
	refused *write
	// latest is its last write that was acknowledged, and confirmed if it asks for that.
	latest atomic.Pointer[success]
}

type success struct {
	by *server
	at time.Time
}

// startWriters puts a writer in the office, which asks each node in turn. Each server has one beside it, which
// shares its partitions and writes whenever it will take a write, whatever the coordinators say. With min-acks
// these confirm their writes, and each server has one more that does not.
func (w *world) startWriters(g *group) {
	asked := 0
	g.writers = []*writer{{g: g, from: w.office, confirms: g.minAcks > 0, lookup: func() (string, error) {
		asked++
		conn, err := w.office.dial(w.nodes[asked%len(w.nodes)].SentinelAddr, downAfter)
		if err != nil {
			return "", err
		}
		defer conn.Close()
		return lab.NewConn(conn, writeTimeout).MasterAddr(g.name)
	}}}
	for _, s := range g.servers {
		g.writers = append(g.writers, &writer{g: g, from: s.host, only: s})
		if g.minAcks > 0 {
			g.writers = append(g.writers, &writer{g: g, from: s.host, only: s, confirms: true})
		}
	}
	ctx := w.t.Context()
	var running sync.WaitGroup
	w.t.Cleanup(running.Wait)
	for _, writer := range g.writers {
		running.Go(func() { repeat(ctx, retryPause, func() { writer.session(ctx) }) })
	}
}

func (w *writer) session(ctx context.Context) {
	s := w.only
	if s == nil {
		addr, _ := w.lookup()
		if s = w.g.at(addr); s == nil {
			return
		}
	}
	raw, err := w.from.dial(s.Addr, writeTimeout)
	if err != nil {
		return
	}
	conn := lab.NewConn(raw, writeTimeout)
	defer conn.Close()
	for ctx.Err() == nil {
		switch err := w.write(conn, s); {
		case err == nil:
			time.Sleep(writeInterval)
		case w.refused != nil && w.only != nil:
			time.Sleep(retryPause)
		default:
			return
		}
	}
}

// write never sends a number again whose fate is unknown, so that no write stands in for one that was lost.
func (w *writer) write(conn *lab.Conn, s *server) error {
	next := w.g.sending(w.refused, s.holder)
	w.refused = nil
	if _, err := conn.Do(next.command()...); err != nil {
		if errors.As(err, new(lab.ReplyError)) {
			w.refused = next
		}
		return err
	}
	w.g.acknowledged(next, time.Now())
	if w.confirms {
		reply, err := conn.Do("WAIT", "1", strconv.FormatInt(writeTimeout.Milliseconds()/2, 10))
		if copies, _ := reply.(int64); copies < 1 {
			return err
		}
		w.g.confirm(next)
	}
	w.latest.Store(&success{s, time.Now()})
	return nil
}

// served fails unless a server has taken a write from the writer since that time.
func (w *writer) served(by *server, since time.Time) error {
	if latest := w.latest.Load(); latest == nil || latest.by != by || latest.at.Before(since) {
		return errors.New("the writer that looks the master up has had no write taken by " + by.Addr)
	}
	return nil
}

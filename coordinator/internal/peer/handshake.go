package peer

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"regent/coordinator/internal/rawsyscall"
)

const (
	// protocol changes only if nodes of two releases cannot work together.
	protocol = 1

	// A connection is made by the kernel, but a handshake needs CPU time at both ends. To give it up early
	// on a busy machine, only to begin another, would add to the load.
	connectTimeout   = 2 * time.Second
	handshakeTimeout = 10 * time.Second
	maxGreeting      = 16 << 10
)

// Node is what a node says about itself.
type Node struct {
	// ID is the Raft id: the name, a slash, and the token of the data directory.
	ID string `json:"id"`
	// Cluster is empty until the node belongs to one. Former lists the incarnations that it replaced.
	Cluster string   `json:"cluster,omitempty"`
	Former  []string `json:"former,omitempty"`
	// Boot grows with each start, and so tells which of two addresses is the newer.
	Boot uint64 `json:"boot"`
	// Addr is the advertised host and peer port. The other two ports are on the same host.
	Addr     string `json:"addr,omitempty"`
	Port     int    `json:"port,omitempty"`
	HTTPPort int    `json:"http_port,omitempty"`
	Version  string `json:"version,omitempty"`
}

// Name returns the name within a Raft id.
func Name(id string) string { return id[:max(0, strings.LastIndexByte(id, '/'))] }

// Target is an address to dial and, if it matters, the Raft id of the node that must answer there.
type Target struct{ Addr, ID string }

// Kind says what a connection carries.
type Kind string

// Raft and Gossip connections are handed to their libraries. Those for calls stay in this package.
const (
	Raft   Kind = "raft"
	Gossip Kind = "gossip"
	calls  Kind = "calls"
)

// Greeting is the first message in each direction. Only the dialler's has a Kind, a To and Leading.
type Greeting struct {
	Protocol int    `json:"protocol"`
	From     Node   `json:"from"`
	Kind     Kind   `json:"kind,omitempty"`
	To       string `json:"to,omitempty"`
	Leading  bool   `json:"leading,omitempty"`
}

// ErrOtherCluster marks a node that holds the secret, and belongs to another cluster.
var ErrOtherCluster = errors.New("correct --join, or empty the data directory of the one that should move")

// refusal returns why self will not talk to other on the connection that dial asked for. Both ends
// reach the same finding from the two greetings. A lasting refusal needs an operator.
func refusal(self Node, other, dial Greeting, answerer Node) (lasting bool, err error) {
	them := other.From
	switch {
	case other.Protocol != protocol:
		return true, fmt.Errorf("it speaks peer protocol %d and this node %d: run the same release on both", other.Protocol, protocol)
	case slices.Contains(self.Former, them.Cluster):
		return true, fmt.Errorf("node %s belongs to cluster %s, which `regent cluster recover` has replaced: empty its data directory, and it will join this one",
			Name(them.ID), them.Cluster)
	case self.Cluster != "" && them.Cluster != "" && self.Cluster != them.Cluster:
		return true, fmt.Errorf("node %s belongs to cluster %s and this node to %s: %w", Name(them.ID), them.Cluster, self.Cluster, ErrOtherCluster)
	case dial.To != "" && dial.To != answerer.ID:
		return false, fmt.Errorf("the address of %s now belongs to %s", dial.To, answerer.ID)
	case dial.Kind != calls && self.Cluster != them.Cluster, dial.Kind == Raft && self.Cluster == "":
		return false, fmt.Errorf("node %s and this node are not in one cluster yet", Name(them.ID))
	}
	return false, nil
}

// Dial opens an authenticated connection. A host name is resolved each time.
func (e *Endpoint) Dial(ctx context.Context, to Target, kind Kind) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	defer context.AfterFunc(e.ctx, cancel)()
	dialer := net.Dialer{Timeout: connectTimeout}
	raw, err := dialer.DialContext(ctx, "tcp", to.Addr)
	if err != nil {
		return nil, err
	}
	c := e.track(rawsyscall.Conn(raw), tls.Client)
	stop := context.AfterFunc(ctx, func() { _ = c.Close() })
	err = e.greet(c, to, kind)
	if !stop() {
		err = fmt.Errorf("no greeting from %s: %w", to.Addr, ctx.Err())
	}
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (e *Endpoint) greet(c *conn, to Target, kind Kind) error {
	mine := Greeting{Protocol: protocol, From: e.cfg.Self(), Kind: kind, To: to.ID, Leading: e.cfg.Leading != nil && e.cfg.Leading()}
	var theirs Greeting
	err := writeGreeting(c, mine)
	if err == nil {
		err = readGreeting(c, &theirs)
	}
	if wrongSecret(err) {
		e.complain("cannot use a peer", to.Addr, errSecret)
		return errSecret
	} else if err != nil {
		return fmt.Errorf("no greeting from %s, which should be a node's peer port: %w", to.Addr, err)
	}
	e.cfg.Met(theirs)
	lasting, err := refusal(mine.From, theirs, mine, theirs.From)
	if lasting {
		e.complain("cannot use a peer", to.Addr, err)
	}
	return err
}

// answer returns the dialler's greeting, or false if the connection must be closed.
func (e *Endpoint) answer(c *conn) (Greeting, bool) {
	host, _, _ := net.SplitHostPort(c.RemoteAddr().String())
	_ = c.SetDeadline(time.Now().Add(handshakeTimeout))
	var theirs Greeting
	if err := readGreeting(c, &theirs); err != nil {
		if wrongSecret(err) {
			e.complain("refused a peer", host, errSecret)
		}
		return theirs, false
	}
	e.cfg.Met(theirs)
	mine := Greeting{Protocol: protocol, From: e.cfg.Self()}
	lasting, err := refusal(mine.From, theirs, theirs, mine.From)
	if lasting {
		e.complain("refused a peer", host, err)
	}
	return theirs, writeGreeting(c, mine) == nil && err == nil && c.SetDeadline(time.Time{}) == nil
}

func writeGreeting(c net.Conn, g Greeting) error {
	data, err := json.Marshal(g)
	if err != nil {
		return err
	}
	return writeFrame(c, "", data)
}

// readGreeting ends the limit on what is read from c, since the far end has proved the secret by then.
func readGreeting(c *conn, g *Greeting) error {
	_, data, err := readFrame(c, maxGreeting)
	if err != nil {
		return err
	}
	c.raw.proven = true
	return json.Unmarshal(data, g)
}

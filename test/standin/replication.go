package standin

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"regent/test/lab"
)

// handshake is the time from REPLICAOF until the link is up. As with Redis, the reply comes first, so a node has to
// look again.
const handshake = time.Millisecond

var noID = strings.Repeat("0", 40)

func newID() string {
	return fmt.Sprintf("%016x%016x%08x", rand.Uint64(), rand.Uint64(), rand.Uint32())
}

// replication is a server's place in its group.
type replication struct {
	// following is the address given to REPLICAOF, and empty for a master. upstream is that server while the link is up.
	following string
	upstream  *Server
	downSince time.Time
	replicas  []*Server

	// The history is known as prevID too, up to the byte before secondOffset.
	replID, prevID       string
	offset, secondOffset int
	// backlog is the whole replication stream, and selected means that this master has put a SELECT in it.
	backlog  []streamEntry
	selected bool

	fullSyncs, partialSyncs int
}

type streamEntry struct {
	args []string
	// end is the offset after the command.
	end int
}

// write carries out a write command on a master.
func (s *Server) write(args []string) {
	if !s.selected {
		s.selected = true
		s.propagate("SELECT", "0")
	}
	s.propagate(args...)
}

func (s *Server) propagate(args ...string) {
	entry := streamEntry{args, s.offset + len(lab.Encode(args...))}
	s.apply(entry)
	for _, r := range s.replicas {
		r.replay(entry)
	}
}

// replay is apply on a replica, which counts the commands from its master as it does any client's.
func (s *Server) replay(entry streamEntry) {
	s.calls[commandName(entry.args)]++
	s.apply(entry)
}

func (s *Server) apply(entry streamEntry) {
	s.offset, s.backlog = entry.end, append(s.backlog, entry)
	switch commandName(entry.args) {
	case "set":
		s.keys[entry.args[1]] = entry.args[2]
	case "function|load":
		s.stamp = stampIn(entry.args[3])
	}
}

func (s *Server) unlink() {
	if master := s.upstream; master != nil {
		master.replicas = slices.DeleteFunc(master.replicas, func(r *Server) bool { return r == s })
		s.upstream, s.downSince = nil, time.Now()
	}
}

// changeID goes on with the same history under another id.
func (s *Server) changeID(id string) { s.prevID, s.secondOffset, s.replID = s.replID, s.offset+1, id }

func (s *Server) promote() {
	s.unlink()
	s.following = ""
	s.changeID(newID())
}

func (s *Server) follow(addr string) {
	s.unlink()
	s.following = addr
	if master := s.group.at(addr); master != nil {
		s.group.running.Go(func() {
			time.Sleep(handshake)
			s.link(master)
		})
	}
}

// link is PSYNC, unless the replica has been told otherwise meanwhile or either server has been killed.
func (s *Server) link(master *Server) {
	s.group.mu.Lock()
	defer s.group.mu.Unlock()
	if s.following != master.Addr || s.upstream != nil || s.killed || master.killed {
		return
	}
	s.group.sendDuePings()
	continues := s.replID == master.replID && s.offset <= master.offset || s.replID == master.prevID && s.offset < master.secondOffset
	if !continues || master.following != "" {
		s.group.t.Errorf("the stand-in at %s cannot follow %s: it simulates neither a full resync nor a chain", s.Addr, master.Addr)
		return
	}
	if s.replID != master.replID {
		s.changeID(master.replID)
	}
	for _, entry := range master.backlog {
		if entry.end > s.offset {
			s.replay(entry)
		}
	}
	s.upstream, master.replicas = master, append(master.replicas, s)
	master.partialSyncs++
}

// at returns nil for an address outside the group, such as the one at which Regent parks a replica.
func (g *Group) at(addr string) *Server {
	for _, s := range g.All() {
		if s.Addr == addr {
			return s
		}
	}
	return nil
}

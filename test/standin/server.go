package standin

import (
	"bufio"
	"errors"
	"net"
	"slices"
	"time"

	"regent/test/lab"
)

// Server is one simulated redis-server.
type Server struct {
	Addr string

	group    *Group
	listener net.Listener
	runID    string
	started  time.Time

	// The group's lock guards the rest.
	replication
	killed  bool
	clients []*client
	lastID  int
	keys    map[string]string
	// stamp is what the function regent_stamp returns, and is empty until that has been loaded.
	stamp string
	// calls counts the commands that were carried out, by their names in INFO commandstats.
	calls map[string]int
}

type client struct {
	net.Conn
	id                 int
	name, lastCommand  string
	subscribed, closed bool
}

// Kill does to the sockets what kill -9 does: dials are refused, connections close, and replicas lose their links.
func (s *Server) Kill() {
	s.group.mu.Lock()
	defer s.group.mu.Unlock()
	s.group.sendDuePings()
	s.killed = true
	s.listener.Close()
	s.unlink()
	for _, r := range slices.Clone(s.replicas) {
		r.unlink()
	}
	s.closeClients(func(*client) bool { return true })
}

// closeClients returns how many it has closed.
func (s *Server) closeClients(matches func(*client) bool) int {
	before := len(s.clients)
	s.clients = slices.DeleteFunc(s.clients, func(c *client) bool {
		if c.closed = matches(c); c.closed {
			c.Close()
		}
		return c.closed
	})
	return before - len(s.clients)
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if err != nil {
			if !errors.Is(err, net.ErrClosed) {
				s.group.t.Errorf("the stand-in at %s: %v", s.Addr, err)
			}
			return
		}
		s.admit(conn)
	}
}

func (s *Server) admit(conn net.Conn) {
	s.group.mu.Lock()
	defer s.group.mu.Unlock()
	if s.killed {
		conn.Close()
		return
	}
	s.lastID++
	c := &client{Conn: conn, id: s.lastID, lastCommand: "NULL"}
	s.clients = append(s.clients, c)
	s.group.running.Go(func() {
		s.serve(c)
		s.group.mu.Lock()
		defer s.group.mu.Unlock()
		s.closeClients(func(other *client) bool { return other == c })
	})
}

// serve answers a pipeline as Redis does: with no other client's command in between, and in one write.
func (s *Server) serve(c *client) {
	in := bufio.NewReaderSize(c, 1024)
	var pipeline [][]string
	var out []byte
	for {
		command, err := lab.ReadReply(in)
		if err != nil {
			return
		}
		args := make([]string, len(command.Items))
		for i, item := range command.Items {
			args[i] = item.Text
		}
		if pipeline = append(pipeline, args); in.Buffered() > 0 {
			continue
		}
		out, pipeline = s.answer(out[:0], c, pipeline), pipeline[:0]
		if _, err := c.Write(out); err != nil {
			return
		}
	}
}

func (s *Server) answer(out []byte, c *client, pipeline [][]string) []byte {
	s.group.mu.Lock()
	defer s.group.mu.Unlock()
	s.group.sendDuePings()
	for _, args := range pipeline {
		if !c.closed {
			out = append(out, s.execute(c, args)...)
		}
	}
	return out
}

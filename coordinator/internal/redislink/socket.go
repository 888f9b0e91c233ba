package redislink

import (
	"bufio"
	"errors"
	"net"
	"runtime"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"regent/coordinator/internal/redisinfo"
)

// policy is what a kind of connection may be sent. Costs are bytes of this node's memory.
type policy struct {
	budget *budget
	// limit is the most that one exchange may cost: the replies to a command, or to a pipeline.
	limit int
	// buffer is the size of the read buffer, which a status line must fit.
	buffer int
	// pace, if set, slows down exchanges that cost more than usualCost. Replies then also stay charged to the
	// budget until settle, and not just until they have been passed on.
	pace *rate.Limiter
	// skips replaces a reply that is too large by an error, once it has ended. A server that sends one is alive, and any
	// client can make the stamp's function return one. Otherwise the connection fails at once.
	skips bool
	// digests replaces long strings in arrays; see DataClient.
	digests bool
}

var (
	probePolicy = policy{budget: probeBudget, limit: 2 << 20, buffer: 2 << 10, pace: rate.NewLimiter(8<<20, 8<<20), skips: true}
	auditPolicy = policy{budget: auditBudget, limit: 2 << 20, buffer: 2 << 10}
	dataPolicy  = policy{budget: auditBudget, limit: 4 << 20, buffer: 16 << 10, digests: true}
)

const (
	// A byte is held here and then by whoever parses it, who also has headers for each value.
	byteCost, valueCost = 2, 48
	// freeCost covers a routine probe, which so never waits for the budget's lock. More is taken in steps of costStep.
	freeCost, costStep = 2 << 10, 4 << 10
	// usualCost covers all of INFO from a master with a full group.
	usualCost = 128 << 10
	// chunkBytes is how much room a reply is given ahead of what has arrived.
	chunkBytes = 8 << 10
	// maxSkipped bounds a reply that is thrown away.
	maxSkipped = 8 << 20
	// maxDelay is the longest that a chunk waits for the pace.
	maxDelay = 250 * time.Millisecond
)

// socket is a connection to a server, through which every reply passes. Its readers, conn and go-redis, believe
// whatever a length claims, so they are given a reply only when all of that has arrived and has been checked; resp.go does that.
type socket struct {
	net.Conn
	policy
	share   *share
	secrets redisinfo.Secrets

	// in is nil while the socket has no need of it; see buffers.go.
	in *bufio.Reader

	// reply is what has been checked and not yet read. firstChunk is where it begins.
	reply      [][]byte
	firstChunk *chunk
	// cost is that of the exchange so far, of which covered has been taken from the budget or needs no taking.
	cost, covered int
	// taken means that the share may hold something.
	taken bool
	// skipping means that the reply under way is being thrown away, and skipped is what it would have cost.
	skipping bool
	skipped  int
	// failure is final.
	failure error

	// rejection is a greeting with which the server turned this node away. The login takes that for a server without
	// HELLO, and the next command finds only a closed connection, which would look like a dead server.
	rejection string
	greeted   bool
	// keep, if set, shortens each line of a string as it arrives, to nothing if the line is of no use.
	keep func(line []byte) []byte
	// received, if set, is called whenever bytes arrive.
	received func()
}

func newSocket(conn net.Conn, p policy, secrets redisinfo.Secrets) *socket {
	s := &socket{Conn: conn, policy: p, secrets: secrets, covered: freeCost}
	s.share = &share{budget: p.budget, hangUp: func() { _ = conn.Close() }}
	return s
}

// readRaw reads what the server has sent, unchecked.
func (s *socket) readRaw(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 && s.received != nil {
		s.received()
	}
	return n, err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// Read never returns parts of two replies.
func (s *socket) Read(p []byte) (n int, err error) {
	if len(s.reply) == 0 {
		if err := s.receive(); err != nil {
			return 0, err
		}
	}
	for n < len(p) && len(s.reply) > 0 {
		copied := copy(p[n:], s.reply[0])
		n += copied
		if s.reply[0] = s.reply[0][copied:]; len(s.reply[0]) == 0 {
			s.reply[0] = nil
			s.reply = s.reply[1:]
		}
	}
	if len(s.reply) == 0 && s.pace == nil && s.taken {
		s.share.release()
		s.taken = false
	}
	return n, nil
}

// next returns the whole of the next reply. It is for a policy with a pace, under which a reply stays charged until settle.
func (s *socket) next() (string, error) {
	if err := s.receive(); err != nil {
		return "", err
	}
	size := 0
	for _, part := range s.reply {
		size += len(part)
	}
	var whole strings.Builder
	whole.Grow(size)
	for _, part := range s.reply {
		whole.Write(part)
	}
	s.reply = nil
	s.returnBuffers()
	return whole.String(), nil
}

// receive waits for the next reply.
func (s *socket) receive() error {
	if s.failure == nil {
		s.borrowReader()
		s.failure = s.readReply()
	}
	if s.failure != nil {
		if s.reply = nil; s.share.release() {
			s.failure = errCrowded
		}
		if errors.Is(s.failure, errCrowded) && (s.skipping || s.cost > usualCost) {
			s.failure = errGreedy
		}
	}
	return s.failure
}

// Write begins an exchange.
func (s *socket) Write(p []byte) (int, error) {
	s.cost, s.covered = 0, freeCost
	if s.failure == nil && (len(s.reply) > 0 || s.in != nil && s.in.Buffered() > 0) {
		s.reply, s.failure = nil, errUnasked
	}
	if s.failure != nil {
		return 0, s.failure
	}
	return s.Conn.Write(p)
}

// settle gives back the memory of the exchanges so far, whose replies the caller is done with.
func (s *socket) settle() {
	if s.taken && s.share.release() {
		s.failure = errCrowded
	}
	s.cost, s.covered, s.taken = 0, freeCost, false
}

func (s *socket) Close() error {
	s.share.release()
	return s.Conn.Close()
}

// charge counts memory that the exchange is about to use.
func (s *socket) charge(n int) error {
	if s.skipping {
		before := s.skipped
		switch s.skipped += n; {
		case s.skipped > maxSkipped:
			return errGreedy
		case s.skipped/chunkBytes > before/chunkBytes:
			return s.await(max(n, chunkBytes))
		}
		return nil
	}
	if s.cost+n > s.limit {
		return s.overflow()
	}
	if s.cost += n; s.cost <= s.covered {
		return nil
	}
	more := s.cost - s.covered + costStep
	s.covered, s.taken = s.covered+more, true
	if err := s.share.take(more); err != nil || s.pace == nil || s.cost <= usualCost {
		return err
	}
	return s.await(more)
}

// await keeps to the pace.
func (s *socket) await(cost int) error {
	turn := s.pace.ReserveN(time.Now(), cost)
	if turn.Delay() > maxDelay {
		turn.Cancel()
		return errCrowded
	}
	time.Sleep(turn.Delay())
	// A server that keeps the socket full must not keep the processor too.
	runtime.Gosched()
	return nil
}

// overflow gives up the reply under way as too large.
func (s *socket) overflow() error {
	if !s.skips {
		return errTooLarge
	}
	s.skipping, s.reply = true, nil
	return nil
}

// emit adds to the reply.
func (s *socket) emit(text []byte) error {
	if err := s.charge(byteCost * len(text)); err != nil || s.skipping {
		return err
	}
	if len(s.reply) == 0 {
		s.reply = append(s.reply, s.borrowChunk())
	}
	for {
		last := &s.reply[len(s.reply)-1]
		n := min(len(text), cap(*last)-len(*last))
		if *last, text = append(*last, text[:n]...), text[n:]; len(text) == 0 {
			return nil
		}
		s.reply = append(s.reply, make([]byte, 0, chunkBytes))
	}
}

// TooLarge reports whether a command failed for the size of its reply, so that asking for less may help.
func TooLarge(err error) bool {
	return errors.Is(err, errTooLarge) || errors.Is(err, errCrowded) || errors.Is(err, errGreedy)
}

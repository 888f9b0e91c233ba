package e2e

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"regent/test/lab"
)

// replayer says a recorded dialogue to the gateway, in pipelines that are cut at random bytes.
type replayer struct {
	*twins
	random   *rand.Rand
	patience time.Duration
	conns    [speakers]net.Conn
	readers  [speakers]*bufio.Reader
	writing  sync.WaitGroup
	// trace is formatted only after a difference.
	trace []func() string

	listenerID string
	// flushed is set by a null invalidation, until a tracked key is read again. aborted is set by an EXEC that a
	// switchover made null.
	flushed, aborted bool
	// spared has the invalidations for which a null one has stood. One may still come, if the null, on another connection,
	// was older than the read.
	spared []string
}

func (tw *twins) replay(seed uint64, lines []*dialogueLine, patience time.Duration) error {
	r := &replayer{twins: tw, random: rand.New(rand.NewPCG(seed, 1<<32)), patience: patience}
	defer func() {
		for _, conn := range r.conns {
			if conn != nil {
				conn.Close()
			}
		}
		r.writing.Wait()
	}()
	for len(lines) > 0 {
		n := 1
		for n < len(lines) && lines[n].speaker == lines[0].speaker && !lines[n-1].pause && !lines[n-1].closes {
			n++
		}
		if err := r.pipeline(lines[:n]); err != nil {
			for _, entry := range r.trace[max(0, len(r.trace)-60):] {
				err = fmt.Errorf("%w\n%s", err, entry())
			}
			return err
		}
		lines = lines[n:]
	}
	return nil
}

func (r *replayer) note(format string, args ...any) {
	r.trace = append(r.trace, func() string { return fmt.Sprintf(format, args...) })
}

// pipeline sends lines of one speaker, and waits for all their replies on every connection.
func (r *replayer) pipeline(lines []*dialogueLine) error {
	speaker, last := lines[0].speaker, lines[len(lines)-1]
	if r.conns[speaker] == nil {
		conn, err := net.DialTimeout("tcp", r.gateway.Addr, lab.Patience)
		if err != nil {
			return err
		}
		r.conns[speaker], r.readers[speaker] = conn, bufio.NewReader(conn)
	}
	var text strings.Builder
	for _, line := range lines {
		if r.note("%c > %s", 'A'+speaker, line); line.redirects {
			text.WriteString(withListenerID(line.text, r.listenerID))
		} else {
			text.WriteString(line.text)
		}
	}
	r.write(r.conns[speaker], text.String())
	for _, line := range lines {
		if err := r.check(line); err != nil {
			return err
		}
	}
	r.writing.Wait()
	if last.closes {
		if extra, err := r.next(speaker); extra != "" || errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("after %s Redis closes the connection, and the gateway gives %s, %w", last, abridged(extra), err)
		}
		r.conns[speaker].Close()
		r.conns[speaker] = nil
	}
	if last.blocks && last.blockedAs != "" {
		if err := lab.Poll(r.patience, func() error { return r.blockedInXRead(last.blockedAs) }); err != nil {
			return err
		}
	}
	if last.switchover && r.switcher != nil {
		r.note("a switchover")
		r.switcher.await()
	}
	return nil
}

// write sends text in pieces, in the background. Now and then a whole switchover passes between two of them.
func (r *replayer) write(conn net.Conn, text string) {
	cuts := []int{0, len(text)}
	for range []int{0, 0, 1, 3, 12}[r.random.IntN(5)] {
		cuts = append(cuts, r.random.IntN(len(text)))
	}
	slices.Sort(cuts)
	// A command of over 1 MiB is streamed, and cannot outlast the master to which it is going.
	stall := r.random.IntN(40) == 0 && len(cuts) > 2 && len(text) < 1<<20 && r.switcher != nil
	if stall {
		r.note("a switchover after byte %d", cuts[1])
	}
	r.writing.Go(func() {
		for i := 1; i < len(cuts); i++ {
			_ = conn.SetWriteDeadline(time.Now().Add(r.patience))
			// A connection that was closed shows in the replies.
			if _, err := io.WriteString(conn, text[cuts[i-1]:cuts[i]]); err != nil || i == len(cuts)-1 {
				return
			}
			// Without a gap the gateway would mostly read the pieces as one.
			if time.Sleep(100 * time.Microsecond); stall && i == 1 {
				r.switcher.await()
			}
		}
	})
}

func (r *replayer) check(line *dialogueLine) error {
	for speaker, wanted := range line.replies {
		for _, reply := range wanted {
			have, err := r.nextFor(speaker, line, reply)
			if err != nil {
				return fmt.Errorf("after %s, %c gets %s from Redis, and from the gateway %s, %w", line, 'A'+speaker, abridged(reply), abridged(have), err)
			}
			r.note("%c <   %s", 'A'+speaker, abridged(have))
			if line.asksID {
				r.listenerID = strings.Trim(have, ":\r\n")
			}
			if !r.agrees(line, have, reply) {
				return fmt.Errorf("after %s, %c gets %s from Redis, and from the gateway %s", line, 'A'+speaker, abridged(reply), abridged(have))
			}
		}
		r.replies.Add(int64(len(wanted)))
	}
	if line.tracked {
		r.flushed = false
	}
	return nil
}

var (
	invalidation     = regexp.MustCompile(`^(>2\r\n\$10\r\n|[*>]3\r\n\$7\r\nmessage\r\n\$20\r\n__redis__:)invalidate\r\n`)
	nullInvalidation = regexp.MustCompile(invalidation.String() + `(_|[$*]-1)\r\n$`)
	idInHello        = regexp.MustCompile(`\$2\r\nid\r\n:\d+`)
	channelName      = regexp.MustCompile(`\$\d+\r\np\d+:[^\r]*`)
)

// next reads a reply. It passes over the null invalidation by which the gateway tells of a new master.
func (r *replayer) next(speaker int) (string, error) {
	for {
		if reply, flush, err := r.read(speaker); !flush {
			return reply, err
		}
	}
}

func (r *replayer) read(speaker int) (reply string, flush bool, err error) {
	_ = r.conns[speaker].SetReadDeadline(time.Now().Add(r.patience))
	reply, err = readRawReply(r.readers[speaker])
	if i := slices.Index(r.spared, reply); i >= 0 && speaker == theListener {
		r.spared = slices.Delete(r.spared, i, i+1)
		return r.read(speaker)
	}
	if flush = r.switcher != nil && nullInvalidation.MatchString(reply); flush {
		r.note("%c <   %s", 'A'+speaker, abridged(reply))
		r.flushed = true
	}
	return reply, flush, err
}

// nextFor is next, but a null invalidation since the key was read stands for the key's own: the new master never
// saw that read.
func (r *replayer) nextFor(speaker int, line *dialogueLine, want string) (string, error) {
	if !line.invalidates || !invalidation.MatchString(want) {
		return r.next(speaker)
	}
	if !r.flushed {
		if reply, flush, err := r.read(speaker); !flush {
			return reply, err
		}
	}
	r.spared = append(r.spared, want)
	return want, nil
}

// blanked leaves out what two Redis servers would not agree on either.
func blanked(line *dialogueLine, reply string) string {
	switch {
	case line.asksID && reply[0] == ':':
		return ":"
	case line.unordered:
		// The channels come in the order of a hash table with a random seed.
		return channelName.ReplaceAllString(reply, "")
	case strings.Contains(reply, "\r\nproto\r\n"):
		return idInHello.ReplaceAllString(reply, "")
	}
	return reply
}

// agrees allows a null EXEC after WATCH while the master changes. The transaction must then have had no effect.
func (r *replayer) agrees(line *dialogueLine, got, want string) bool {
	doomable := line.doomable && r.switcher != nil
	switch {
	case line.watchedExec:
		r.aborted = doomable && (got == "*-1\r\n" || got == "_\r\n")
		return r.aborted || got == want
	case doomable && want[0] == '-':
		// No server hears of a transaction that cannot run any more, so the gateway has no one to check its commands.
		return got[0] == '-' || got == "+QUEUED\r\n" && !strings.HasPrefix(want, "-EXECABORT")
	case line.showsEffect && r.aborted && want[0] == ':':
		return got == ":0\r\n"
	}
	return blanked(line, got) == blanked(line, want)
}

// blockedInXRead lets the partner wait until $ has its meaning.
func (r *replayer) blockedInXRead(name string) error {
	blocked := regexp.MustCompile(` name=` + name + ` .* flags=\w*b.* cmd=xread `)
	for _, server := range r.All() {
		if blocked.MatchString(server.Client.ClientList(context.Background()).Val()) {
			return nil
		}
	}
	return errors.New("no server has a client that is blocked in XREAD $")
}

var bulkHeader = regexp.MustCompile(`\r\n\$\d+\r\n`)

// String leaves out the lengths of a command's arguments.
func (line *dialogueLine) String() string {
	return abridged(bulkHeader.ReplaceAllString(line.text, " "))
}

func abridged(text string) string {
	if len(text) > 160 {
		return fmt.Sprintf("%q...%q (%d bytes)", text[:120], text[len(text)-20:], len(text))
	}
	return fmt.Sprintf("%q", text)
}

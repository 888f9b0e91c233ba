package rendezvous

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/internal/redisinfo"
	"regent/coordinator/internal/redislink"
	"regent/failover"
	"regent/raftstore"
)

const (
	// MaxGroups bounds the groups through which a node looks, each of which takes four connections.
	MaxGroups = 16
	// maxVisits bounds the servers that are tried for a group's master in one round.
	maxVisits = 8

	// A node has heard a master out once this many of its own questions have come back, a round apart.
	// It counts them, and not the time, so that its own stall does not pass for the others' silence.
	echoes = 4
	round  = 250 * time.Millisecond
	// askEvery is the pace after that, which is Sentinel's.
	askEvery = 2 * time.Second
	// maxUnheard is how many questions may be published in vain before the channel counts as unusable.
	maxUnheard = 8
)

// Group is a master to meet at, as a node's file gives it.
type Group struct {
	Name string
	// Addrs are any of its members.
	Addrs  []string
	Access raftstore.Access
}

type searchState int

const (
	starting searchState = iota
	// failed is a search that has not been able to use a master so far. It goes on trying.
	failed
	listening
	heardOut
)

// Search follows one group's master, and looks for nodes there.
type Search struct {
	r     *Rendezvous
	group Group
	delay time.Duration
	// state and problem are guarded by the Rendezvous's lock.
	state   searchState
	problem string

	link redislink.Link
	sub  *subscription
	// asked counts the questions to the present master. The latest was sent at last, and may have met with failure.
	asked   int
	last    time.Time
	failure error
}

type subscription struct {
	addr   string
	ctx    context.Context
	cancel context.CancelFunc
	opened time.Time
	// echoed counts the node's own lines that have come back.
	echoed atomic.Int32
}

// Never is the delay of a search that only follows the master.
const Never time.Duration = math.MaxInt64

// Search prepares a search that begins to ask for others once it has run for delay. With no delay, Findings
// is Listening from now on.
func (r *Rendezvous) Search(g Group, delay time.Duration) *Search {
	s := &Search{r: r, group: g, delay: delay, link: redislink.Link{Access: g.Access, Timeout: exchangeLimit, Sent: func() {}, Heard: func() {}}}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.searches = append(r.searches, s)
	return s
}

// Run searches until ctx ends. After each round it calls seen, if set, with the master, or with "" and nil if
// there is none or one of the group's addresses contradicts it. A node that has a cluster stops asking once it
// has heard the master out, and goes on answering.
func (s *Search) Run(ctx context.Context, seen func(master string, sample *failover.Sample)) {
	defer s.link.Close()
	var masters addressMasters
	if seen != nil {
		var following sync.WaitGroup
		defer following.Wait()
		following.Go(func() { masters.follow(ctx, s.group) })
	}
	began := time.Now()
	for ok := true; ok; ok = pause(ctx, round) {
		master, sample, err := s.findMaster(ctx)
		switch {
		case seen == nil:
		case err == nil && masters.onlyTo(sample.RunID):
			seen(master, sample)
		default:
			seen("", nil)
		}
		// A node that has found its cluster by other means has nothing to ask.
		if s.delay > 0 && (time.Since(began) < s.delay || s.sub == nil && s.r.self().Cluster != "") {
			continue
		}
		if err == nil {
			err = s.ask(ctx, master)
		}
		s.record(err)
	}
}

// findMaster climbs from each address in turn, since a file may name a server that is a replica by now.
func (s *Search) findMaster(ctx context.Context) (string, *failover.Sample, error) {
	var visited []string
	var first error
	for _, addr := range append([]string{s.link.Addr}, s.group.Addrs...) {
		for addr != "" && addr != failover.ParkAddr && !slices.Contains(visited, addr) && len(visited) < maxVisits {
			if visited = append(visited, addr); s.link.Addr != addr {
				s.link.Close()
				s.link.Addr = addr
			}
			reply := s.link.Visit(ctx, failover.Job{Info: true}, nil)
			if reply.Sample == nil {
				if first == nil {
					first = fmt.Errorf("%s: %s", addr, reply.Detail)
				}
				break
			}
			if reply.Sample.Master {
				return addr, reply.Sample, nil
			}
			addr = reply.Sample.Following
		}
	}
	s.link.Close()
	s.link.Addr = ""
	if first == nil {
		first = errors.New("every server is a replica")
	}
	return "", nil, fmt.Errorf("it finds no master (%w): mend that, or give --join", first)
}

func (s *Search) ask(ctx context.Context, master string) error {
	if s.sub == nil || s.sub.addr != master || s.sub.ctx.Err() != nil && s.sub.echoed.Load() > 0 {
		s.subscribe(ctx, master)
		s.asked, s.failure = 0, nil
	}
	echoed := s.sub.echoed.Load()
	eager := echoed < echoes && s.failure == nil && s.asked < maxUnheard+echoes
	switch {
	case (echoed == 0 && s.asked >= maxUnheard || s.sub.ctx.Err() != nil) && s.sub.opened.Before(s.last):
		// A new connection may have the permission. The pace stays as it is.
		s.subscribe(ctx, master)
	case echoed >= echoes && s.r.self().Cluster != "":
	case eager || time.Since(s.last) >= askEvery:
		s.asked, s.last = s.asked+1, time.Now()
		if s.failure = s.r.publish(ctx, master, s.group.Access, true); s.failure != nil {
			s.failure = s.cannotPublish(master, s.failure)
		}
	}
	if s.failure == nil && echoed == 0 && s.asked >= maxUnheard {
		return fmt.Errorf("%s does not pass its announcements back: allow the group's user SUBSCRIBE and the channel %s, or give --join", master, channel)
	}
	return s.failure
}

func (s *Search) cannotPublish(master string, err error) error {
	if refusal := redis.Error(nil); errors.As(err, &refusal) {
		// Some refusals repeat the arguments, which differ each time.
		said, _, _ := strings.Cut(redisinfo.Redact(refusal.Error(), s.group.Access), redislink.AnnouncementPrefix)
		return fmt.Errorf("%s refuses its announcement (%.200q): allow the group's user PUBLISH and the channel %s, or give --join", master, said, channel)
	}
	return fmt.Errorf("%s does not take its announcement: the connection failed", master)
}

func (s *Search) subscribe(ctx context.Context, master string) {
	if s.sub != nil {
		s.sub.cancel()
	}
	sub := &subscription{addr: master, opened: time.Now()}
	sub.ctx, sub.cancel = context.WithCancel(ctx)
	s.sub = sub
	go func() {
		defer sub.cancel()
		redislink.Listen(sub.ctx, master, s.group.Access, exchangeLimit, func() {}, func(h redislink.Hello) {
			if h.Announcement != "" && s.r.Hear(ctx, h.Announcement, master, s.group.Access) {
				sub.echoed.Add(1)
			}
		})
	}()
}

// record takes the outcome of a round.
func (s *Search) record(err error) {
	var echoed int32
	if s.sub != nil {
		echoed = s.sub.echoed.Load()
	}
	s.r.mu.Lock()
	defer s.r.mu.Unlock()
	switch {
	case err != nil:
		s.problem = fmt.Sprintf("it cannot look for others through the group %s, since %v", s.group.Name, err)
		if s.state != heardOut {
			s.state = failed
		}
	case echoed >= echoes:
		s.state, s.problem = heardOut, ""
	case s.state != heardOut && (echoed > 0 || s.sub != nil && s.problem == ""):
		s.state, s.problem = listening, ""
	}
}

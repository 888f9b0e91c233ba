package redislink

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/internal/redisinfo"
	"regent/failover"
)

// A server's errors lose the password at the socket. Other replies must be parsed as they were sent, so this file
// takes it out of what is made of them: the library's complaints, samples and host names.

// concealed is an error whose text has been cleaned.
type concealed struct {
	text  string
	cause error
}

func (e concealed) Error() string { return e.text }
func (e concealed) Unwrap() error { return e.cause }

// conceal cleans an error that may quote a server, as go-redis's and TLS's do.
func conceal(err error, secrets redisinfo.Secrets) error {
	if err == nil {
		return nil
	}
	_, said := errors.AsType[redis.Error](err)
	_, network := errors.AsType[*net.OpError](err)
	_, own := errors.AsType[errBadReply](err)
	_, done := errors.AsType[concealed](err)
	if said || network || own || done || errors.Is(err, errSettings) {
		return err
	}
	if text := secrets.Clean(err.Error()); text != err.Error() {
		return concealed{text, err}
	}
	return err
}

// concealer is a go-redis hook that passes every error through conceal.
type concealer func() *route

func (c concealer) DialHook(next redis.DialHook) redis.DialHook { return next }

func (c concealer) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		return conceal(err, c().secrets)
	}
}

func (c concealer) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		for _, cmd := range cmds {
			if failure := cmd.Err(); failure != nil {
				cmd.SetErr(conceal(failure, c().secrets))
			}
		}
		return conceal(err, c().secrets)
	}
}

const (
	// hiddenHost stands for a host name that is a password. It is never looked up.
	hiddenHost = "redacted.invalid"
	// maxDoubtfulHosts and hostPatience bound the look-ups that one reply can cause, and the wait for them.
	maxDoubtfulHosts = 4
	hostPatience     = 100 * time.Millisecond
)

// HostFilter returns a function for the host names in one reply, which replaces those that quote a password. A weak
// password may well be part of a real name, on which a failover depends, so a name that exists is kept.
func HostFilter(ctx context.Context, secrets redisinfo.Secrets) func(host string) string {
	var deadline time.Time
	doubtful := 0
	return func(host string) string {
		if ip, err := netip.ParseAddr(host); err == nil && ip.Zone() == "" || !secrets.In(host) {
			return host
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(hostPatience)
		}
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		if doubtful >= maxDoubtfulHosts {
			cancel()
		}
		if len(host) <= 255 && names.exists(ctx, host) {
			return host
		}
		doubtful++
		return hiddenHost
	}
}

// concealSample returns s, or a copy without the password if its server has put that into INFO.
func concealSample(ctx context.Context, s *failover.Sample, secrets redisinfo.Secrets) (*failover.Sample, error) {
	if secrets.InID(s.RunID) || secrets.InID(s.ReplID) || secrets.InID(s.PrevID) || secrets.InID(s.Stamp.ID) {
		return nil, errBadReply("it gives the password as its run id or replication id; see what listens at this address")
	}
	filter := HostFilter(ctx, secrets)
	quotes := func(addr string) bool {
		host, _, err := net.SplitHostPort(addr)
		return err == nil && filter(host) != host
	}
	listed := func(f failover.Follower) bool { return quotes(f.Addr) }
	version, module, following := secrets.Value(s.Version), secrets.Hide(s.Module), s.Following
	if quotes(following) {
		following = hiddenHost + ":1"
	}
	if version == s.Version && module == s.Module && following == s.Following && !slices.ContainsFunc(s.Replicas, listed) {
		return s, nil
	}
	clean := *s
	clean.Version, clean.Module, clean.Following = version, module, following
	clean.Replicas = slices.DeleteFunc(slices.Clone(s.Replicas), listed)
	clean.Unusable += len(s.Replicas) - len(clean.Replicas)
	return &clean, nil
}

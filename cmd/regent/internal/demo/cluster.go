package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"regent/coordinator/api"
)

const (
	group = "demo"
	// size is the number of nodes, and of Redis servers.
	size = 3
	// waitLimit is for a machine that is very busy.
	waitLimit = time.Minute
)

// cluster is the nodes, the Redis servers and the gateway that the demo runs.
type cluster struct {
	*sandbox
	regentPath, redisPath string
	base                  int
	client                *api.Client
	// running holds the processes that should be alive, by name.
	running map[string]*process
}

func (s *cluster) redisPort(i int) int    { return s.base + 1 + i }
func (s *cluster) gatewayPort() int       { return s.base + 10 }
func (s *cluster) sentinelPort(i int) int { return s.base + 11 + i }
func (s *cluster) httpPort(i int) int     { return s.base + 14 + i }
func (s *cluster) peerPort(i int) int     { return s.base + 17 + i }

func addrs(port func(int) int) (list []string) {
	for i := range size {
		list = append(list, loopback(port(i)))
	}
	return list
}

func findRedis() (string, error) {
	for _, name := range []string{"redis-server", "valkey-server"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("the demo needs redis-server or valkey-server on the PATH; install one with `apt-get install redis-server` or `brew install redis`")
}

func (s *cluster) launch(name string, argv ...string) error {
	p, err := s.start(name, argv...)
	if err == nil {
		s.running[name] = p
	}
	return err
}

func (s *cluster) redisName(i int) string { return "redis-" + strconv.Itoa(s.redisPort(i)) }

// createRedis starts server i, which unless it is the first follows the first.
func (s *cluster) createRedis(i int) error {
	name := s.redisName(i)
	conf := fmt.Sprintf("bind 127.0.0.1\nport %d\ndir ./%s\nrepl-diskless-sync-delay 0\n", s.redisPort(i), name)
	if i > 0 {
		conf += fmt.Sprintf("replicaof 127.0.0.1 %d\n", s.redisPort(0))
	}
	if err := cmp.Or(os.Mkdir(filepath.Join(s.dir, name), 0o700), os.WriteFile(filepath.Join(s.dir, name+".conf"), []byte(conf), 0o600)); err != nil {
		return err
	}
	return s.startRedis(i)
}

func (s *cluster) startRedis(i int) error {
	return s.launch(s.redisName(i), s.redisPath, filepath.Join(s.dir, s.redisName(i)+".conf"))
}

func (s *cluster) startNode(i int) error {
	name := "n" + strconv.Itoa(i+1)
	return s.launch(name, s.regentPath, "serve", "--name", name, "--data-dir", filepath.Join(s.dir, name),
		"--port", strconv.Itoa(s.sentinelPort(i)), "--http-port", strconv.Itoa(s.httpPort(i)), "--peer-port", strconv.Itoa(s.peerPort(i)),
		"--join", strings.Join(addrs(s.peerPort), ","))
}

// startGateway returns once the gateway serves.
func (s *cluster) startGateway(ctx context.Context) error {
	err := s.launch("gateway", s.regentPath, "gateway", "--name", "gateway", "--durable",
		"--listen", group+"="+loopback(s.gatewayPort()), "--addr", strings.Join(addrs(s.httpPort), ","))
	if err != nil {
		return err
	}
	return s.await(ctx, "the gateway", func() error {
		gateways, err := s.client.Gateways(ctx, group)
		if err == nil && (len(gateways) == 0 || gateways[0].State != api.GatewayServing) {
			err = fmt.Errorf("the nodes list %+v", gateways)
		}
		return err
	})
}

// await polls check until it passes. It gives up at once if a process has died.
func (s *cluster) await(ctx context.Context, what string, check func() error) error {
	for deadline := time.Now().Add(waitLimit); ; {
		err := check()
		if err == nil {
			return nil
		}
		for _, p := range s.running {
			if err := p.failure(); err != nil {
				return err
			}
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %s for %s: %w", waitLimit, what, err)
		}
		if !pause(ctx, 25*time.Millisecond) {
			return ctx.Err()
		}
	}
}

func (s *cluster) awaitRedis(ctx context.Context, i int) error {
	return s.await(ctx, s.redisName(i), func() error {
		client := dialRedis(loopback(s.redisPort(i)))
		defer client.Close()
		return client.Ping(ctx).Err()
	})
}

func (s *cluster) awaitCluster(ctx context.Context) (c api.Cluster, err error) {
	err = s.await(ctx, "the nodes to elect a leader", func() (err error) {
		c, err = s.client.Cluster(ctx)
		if err == nil && (c.Leader == "" || c.FailureTolerance < 1) {
			err = errors.New(cmp.Or(c.Waiting, "not every node votes yet"))
		}
		return err
	})
	return c, err
}

// awaitHealth waits until every server has its place, and each replica could take over.
func (s *cluster) awaitHealth(ctx context.Context) (g api.Group, err error) {
	err = s.await(ctx, "the group to be healthy", func() (err error) {
		if g, err = s.client.Group(ctx, group); err != nil {
			return err
		}
		unfit := func(in api.Instance) bool { return !in.Proven || !in.Readable || !in.Promotable }
		if g.State != api.StateHealthy || len(g.Instances) != size || slices.ContainsFunc(g.Instances[1:], unfit) {
			return fmt.Errorf("it is %s, with %d members and the diagnoses %v", g.State, len(g.Instances), g.Diagnoses)
		}
		return nil
	})
	return g, err
}

// Package verify compares the data of a master with that of its replicas, while all of them serve.
//
// A first pass reads each key once everywhere, at whatever point each server has reached. It can only
// clear keys. Those that it does not clear are suspects, and recheck.go decides about them.
package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/redisinfo"
	"regent/coordinator/internal/redislink"
	"regent/raftstore"
)

const (
	defaultRate      = 10_000
	defaultTolerance = 2 * time.Second
	// maxBatch is the most keys that are read together.
	maxBatch = 1000
)

// turns bounds the comparisons that run in this process at once, for each has megabytes of keys in hand. Others wait.
var turns = make(chan struct{}, 2)

// run is one comparison.
type run struct {
	req    api.VerifyRequest
	access raftstore.Access
	// patience is how long a server may take to answer, and a replica to catch up.
	patience time.Duration
	batch    int
	members  int
	// horizon is that of the readings under way, and nil if they need not ask when fields expire.
	horizon *horizon

	master *server
	// replicas has those that are still being compared.
	replicas []*server
	db       int

	findings
	progress    func(api.VerifyProgress)
	done, total int64
}

// Run compares a group's master with each of its replicas, and only reads. A replica that cannot be
// compared is listed as unchecked; a master that cannot be read, or stops being one, is an error.
// progress may be nil, and is called on the caller's goroutine.
func Run(ctx context.Context, group *api.Group, access raftstore.Access, req api.VerifyRequest, progress func(api.VerifyProgress)) (api.VerifyReport, error) {
	switch {
	case req.Sample < 0:
		return api.VerifyReport{}, api.Errorf(api.CodeInvalid, "sample is %d; give a number of keys, or 0 for all", req.Sample)
	case req.TTLTolerance < 0:
		return api.VerifyReport{}, api.Errorf(api.CodeInvalid, "ttl-tolerance is %s; give a positive time, or 0 for %s", req.TTLTolerance, defaultTolerance)
	}
	req.Rate = cmp.Or(req.Rate, defaultRate)
	req.TTLTolerance = cmp.Or(req.TTLTolerance, api.Duration(defaultTolerance))
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
	case <-ctx.Done():
		return api.VerifyReport{}, api.Errorf(api.CodeUnavailable, "the comparison was stopped while it waited for %d others: %v", cap(turns), context.Cause(ctx))
	}
	// The first dial reports a password that cannot be read.
	password, _ := redislink.Password(ctx, access)
	r := &run{
		req: req, access: access, progress: progress, findings: newFindings(group, redisinfo.NewSecrets(password)), members: max(len(group.Instances), 1),
		patience: max(2*time.Duration(group.Settings.MaxLag), 2*time.Second), batch: maxBatch,
	}
	if req.Rate > 0 {
		r.batch = min(max(req.Rate/10, 1), maxBatch)
	}

	began := time.Now()
	r.master = r.newServer(group.Master)
	defer r.master.close()
	for _, instance := range group.Instances {
		if instance.Quarantined {
			r.skip(uncheckedReplica, instance.Addr, "it is quarantined")
		} else if instance.Addr != group.Master {
			replica := r.newServer(instance.Addr)
			defer replica.close()
			r.replicas = append(r.replicas, replica)
		}
	}
	if len(group.Instances) < 2 {
		r.skip(uncheckedReplica, "", "the group has no replica to compare")
	}

	err := redislink.Survive(group.Master, func() error { return r.compare(ctx) })
	switch {
	case ctx.Err() != nil:
		return api.VerifyReport{}, api.Errorf(api.CodeUnavailable, "the comparison was stopped after %d keys: %v", r.report.Keys, context.Cause(ctx))
	case err != nil:
		return api.VerifyReport{}, api.Errorf(api.CodeRedis, "cannot read the master %s: %s", group.Master, r.explain(err))
	}
	for _, replica := range r.replicas {
		r.report.Replicas = append(r.report.Replicas, replica.addr)
	}
	for _, s := range r.servers() {
		if s.longKeys > 0 {
			r.skip(api.UncheckedKeys, s.addr, "keys whose names are longer than %d KiB: %d", redislink.LongestString>>10, s.longKeys)
		}
	}
	r.report.Elapsed = api.Duration(time.Since(began).Round(time.Millisecond))
	return r.finish(), nil
}

func (r *run) compare(ctx context.Context) error {
	if err := r.sampleServers(ctx); err != nil {
		return err
	}
	databases := r.databases()
	for _, db := range databases {
		r.total += r.expected(db)
	}
	r.advance(0)
	for _, r.db = range databases {
		if err := r.compareDatabase(ctx); err != nil {
			return err
		}
	}
	// Keys that matched prove little about a replica that has lost its link since.
	if err := r.sampleServers(ctx); err != nil {
		return err
	}
	r.count()
	r.advance(r.total)
	return nil
}

// sampleServers samples the master, and each replica once it has caught up with that sample.
func (r *run) sampleServers(ctx context.Context) error {
	if err := r.master.sample(ctx); err != nil {
		return err
	}
	at, err := r.master.position(r.master.info.Info)
	if err != nil {
		return err
	}
	r.master.history = r.master.info.Info["master_replid"]
	return r.onServers(r.replicas, func() error { return nil }, func(_ int, replica *server) error {
		replica.history = r.master.history
		if err := replica.await(ctx, at); err != nil {
			return err
		}
		if err := replica.sample(ctx); err != nil {
			return err
		}
		// Expiry travels as a time of day, so clocks that differ shift the time left by as much.
		skew, blur, _ := redisinfo.Skew(replica.info, r.master.info)
		replica.tolerance = (time.Duration(r.req.TTLTolerance) + skew.Abs() + blur).Milliseconds()
		return nil
	})
}

// databases returns the databases in which any server has a key.
func (r *run) databases() []int {
	found := map[int]bool{}
	for _, s := range r.servers() {
		for db := range s.info.Databases {
			found[db] = true
		}
	}
	return slices.Sorted(maps.Keys(found))
}

func (r *run) servers() []*server { return append([]*server{r.master}, r.replicas...) }

// expected returns how many of the master's keys the scan of a database will visit.
func (r *run) expected(db int) int64 {
	if r.req.Sample > 0 && r.req.Match == "" {
		return min(r.master.keys(db), r.req.Sample)
	}
	return r.master.keys(db)
}

func (r *run) advance(done int64) {
	r.done = min(max(r.done, done), r.total)
	if r.progress != nil {
		r.progress(api.VerifyProgress{Done: r.done, Total: r.total})
	}
}

// count records the size of each database, and says so where a sample has missed a proven difference.
func (r *run) count() {
	for _, db := range r.databases() {
		for _, s := range r.servers() {
			if len(r.report.Counts) == maxCounts {
				return
			}
			r.report.Counts = append(r.report.Counts, api.KeyCount{Instance: s.addr, DB: db, Keys: s.keys(db)})
			level := s.info.Int("master_repl_offset") == r.master.info.Int("master_repl_offset")
			if level && len(r.report.Unchecked) < maxDifferences && r.req.Match == "" && r.req.Sample > 0 && s.keys(db) != r.master.keys(db) {
				r.skip(uncheckedCount, s.addr, "database %d has %d keys, and %d on the master at the same offset; verify without a sample to find them all",
					db, s.keys(db), r.master.keys(db))
			}
		}
	}
}

// onServers works on the master and on some replicas at once. It gives up the replicas for which that fails, and returns the
// master's error.
func (r *run) onServers(replicas []*server, onMaster func() error, onReplica func(int, *server) error) error {
	errs := make([]error, len(replicas))
	var wg sync.WaitGroup
	for i, replica := range replicas {
		wg.Go(func() { errs[i] = redislink.Survive(replica.addr, func() error { return onReplica(i, replica) }) })
	}
	err := redislink.Survive(r.master.addr, onMaster)
	wg.Wait()
	for i, replica := range replicas {
		if errs[i] != nil {
			r.giveUp(replica, errs[i])
		}
	}
	return err
}

func (r *run) giveUp(replica *server, err error) {
	r.replicas = slices.DeleteFunc(slices.Clone(r.replicas), func(s *server) bool { return s == replica })
	if r.report.Keys == 0 {
		r.skip(uncheckedReplica, replica.addr, "%s", r.explain(err))
	} else {
		r.skip(uncheckedReplica, replica.addr, "given up after %d keys: %s", r.report.Keys, r.explain(err))
	}
}

func (r *run) explain(err error) string {
	text := redisinfo.Redact(err.Error(), r.access)
	if errors.Is(err, errDenied) {
		text += fmt.Sprintf("; allow it with ACL SETUSER %s '~*' +@read +select", cmp.Or(r.access.User, "default"))
	}
	return text
}

package frontends

import (
	"context"
	"fmt"
	"math"
	"syscall"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/view"
)

const (
	// ownFiles are kept for the listeners, the data directory and the peers (40), unproven connections to the peer
	// port (128), hooks (88) and audits (128). A group that has just been added borrows from them.
	ownFiles = 384
	// filesPerGroup are for the blocked read on the master and for the stamp.
	filesPerGroup = 2
	// leastClients are served however low the limit is, so that the operator can get in.
	leastClients = 32
	budgetEvery  = 250 * time.Millisecond
)

// fileBudget divides the limit on open files. The node and its groups come first.
type fileBudget struct{ limit, needed int }

// budgetFiles counts a second connection for a server in trouble, which is dialled beside its stuck probe.
func budgetFiles(groups []*view.Entry) fileBudget {
	b := fileBudget{limit: math.MaxInt32, needed: ownFiles}
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil {
		b.limit = int(min(limit.Cur, math.MaxInt32))
	}
	for _, g := range groups {
		b.needed += filesPerGroup + len(g.Instances)
		for _, in := range g.Instances {
			if in.State != "ok" {
				b.needed++
			}
		}
	}
	return b
}

func (b fileBudget) clients() int { return max(b.limit-b.needed, leastClients) }

func (b fileBudget) tooLow() bool { return b.limit-b.needed < leastClients }

// findings is empty unless the limit is too low for the groups.
func (b fileBudget) findings(node string) []api.Finding {
	if !b.tooLow() {
		return nil
	}
	return []api.Finding{{
		Check: "open-files", Severity: api.SeverityCritical,
		Message: fmt.Sprintf("node %s may open %d files, and needs %d for itself and its groups before any client; "+
			"it serves only %d clients, and may be unable to watch or fail over some groups", node, b.limit, b.needed, leastClients),
		Fix: fmt.Sprintf("ulimit -n %d  # or LimitNOFILE in its unit; then restart the node", max(65536, 2*b.needed)),
	}}
}

// shareFiles keeps the clients to the descriptors that the groups leave, as those come and go.
func (f *Frontends) shareFiles(ctx context.Context, clients *admission.Pool) {
	ticker := time.NewTicker(budgetEvery)
	defer ticker.Stop()
	var alarmed time.Time
	for warned := false; ; {
		b := budgetFiles(f.config.View.Groups())
		clients.SetFiles(b.clients())
		switch {
		case b.tooLow() && time.Since(alarmed) > time.Minute:
			alarmed = time.Now()
			finding := b.findings(f.config.Name)[0]
			f.config.Log.Error(finding.Message, "fix", finding.Fix)
		case !warned && b.clients() < clients.MaxClients():
			warned = true
			f.config.Log.Warn("the limit on open files allows fewer clients than max-clients, and each group takes more; raise it",
				"open_files", b.limit, "clients_on_both_ports", b.clients())
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

package watch

import (
	"maps"
	"time"

	"regent/coordinator/api"
)

const (
	// gatewaySilence is how long after its last report a gateway is waited for, and gatewayMemory how long it is listed.
	gatewaySilence = 3 * time.Second
	gatewayMemory  = time.Minute
	maxGateways    = 1024
)

// gateways has each gateway's last report, by id. It is never stored, since they report every second.
type gateways map[string]api.Gateway

func (all gateways) forget(now time.Time) {
	maps.DeleteFunc(all, func(_ string, g api.Gateway) bool { return now.Sub(g.Reported) > gatewayMemory })
}

func (all gateways) take(report api.Gateway, now time.Time) error {
	old, known := all[report.ID]
	all.forget(now)
	// One that has restarted takes the place of its former self.
	maps.DeleteFunc(all, func(_ string, g api.Gateway) bool {
		return now.Sub(g.Reported) > gatewaySilence && g.Name == report.Name && g.Listen == report.Listen && g.ListenReads == report.ListenReads
	})
	if !known && len(all) >= maxGateways {
		return api.Errorf(api.CodeRefused, "group %q has %d gateways, which is the limit; run a pool in place of one beside each application", report.Group, maxGateways)
	}
	if report.Reported = now; !known || report.Sequence >= old.Sequence {
		all[report.ID] = report
	}
	return nil
}

// busy counts those that may still have commands in flight to the master, which the failover with that id is to replace.
func (all gateways) busy(failover uint64, now time.Time) (n int) {
	for _, g := range all {
		if g.Listen != "" && g.State != api.GatewayStopped && g.Held != failover && now.Sub(g.Reported) <= gatewaySilence {
			n++
		}
	}
	return n
}

// TakeGateway takes a gateway's report.
func (g *Group) TakeGateway(report api.Gateway) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	if g.gateways == nil {
		g.gateways = gateways{}
	}
	if report.Held != 0 && g.term != nil {
		g.requestReview(now)
	}
	return g.gateways.take(report, now)
}

// Gateways returns those that have lately reported, in no order.
func (g *Group) Gateways() (list []api.Gateway) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	g.gateways.forget(now)
	for _, report := range g.gateways {
		if report.State == api.GatewayStopped {
			continue
		}
		if now.Sub(report.Reported) > gatewaySilence {
			report.State, report.Problem = api.GatewaySilent, "it has stopped reporting; check that it runs and can reach the nodes"
		}
		list = append(list, report)
	}
	return list
}

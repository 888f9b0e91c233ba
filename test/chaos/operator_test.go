//go:build chaos && linux

package chaos

import (
	"slices"

	"regent/coordinator/api"
	"regent/test/lab"
)

// operate adopts a group's quarantined servers, as an operator would once their data was saved. It returns
// a reason for each thing that an operator was wanted for.
func (w *world) operate(g *group, r rest) (reasons []string) {
	if r.master == nil {
		return nil
	}
	if r.starved && !g.hadSecondFault() {
		reasons = append(reasons, "groups that refused writes until then, with no second fault and their replicas in quarantine")
	} else if r.starved {
		reasons = append(reasons, "groups that refused writes until then, since min-acks had no replica left")
	}
	for _, instance := range r.quarantined {
		s := g.at(instance.Addr)
		extra := g.giveUp(s.holder, r.master.holder)
		w.note("the operator adopts %s, which holds %d writes that the master lacks: %s", s.Addr, extra, instance.Detail)
		if extra > 0 {
			reasons = append(reasons, "copies adopted that held writes which the master lacked")
		} else {
			reasons = append(reasons, "copies adopted that held nothing which the master lacked")
		}
		lab.Eventually(w.t, "the adoption of "+s.host.name, func() error {
			view, err := w.cluster.Client().Group(w.t.Context(), g.name)
			if err == nil && slices.ContainsFunc(view.Instances, func(i api.Instance) bool { return i.Addr == s.Addr && i.Quarantined }) {
				_, err = w.cluster.Client().ChangeInstance(w.t.Context(), g.name, s.Addr, "adopt")
			}
			return err
		})
	}
	return reasons
}

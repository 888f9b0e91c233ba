package fleet

import (
	"slices"
	"sync"

	"regent/failover"
)

// owners knows which groups have a run id or an address on record, so that no group takes another's server.
type owners struct {
	mu     sync.RWMutex
	groups map[string][]string
}

func ownedKeys(g *failover.Group) (keys []string) {
	if g == nil {
		return nil
	}
	for _, m := range g.Members {
		if m.Proven {
			keys = append(keys, m.RunID)
		}
		if m.Quarantine == "" {
			keys = append(keys, m.Addr)
		}
	}
	return keys
}

// update moves a group's claims from its old state to its new one. Either may be nil.
func (o *owners) update(name string, old, current *failover.Group) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.groups == nil {
		o.groups = map[string][]string{}
	}
	for _, key := range ownedKeys(old) {
		if o.groups[key] = slices.DeleteFunc(o.groups[key], func(g string) bool { return g == name }); len(o.groups[key]) == 0 {
			delete(o.groups, key)
		}
	}
	for _, key := range ownedKeys(current) {
		o.groups[key] = append(o.groups[key], name)
	}
}

// other returns a group other than name that has key on record, or "".
func (o *owners) other(name, key string) string {
	o.mu.RLock()
	defer o.mu.RUnlock()
	for _, g := range o.groups[key] {
		if g != name {
			return g
		}
	}
	return ""
}

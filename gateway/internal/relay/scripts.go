package relay

import (
	"container/list"
	"crypto/sha1"
	"encoding/hex"

	"regent/gateway/internal/resp"
)

const (
	maxScripts     = 1024
	maxScriptBytes = 16 << 20
)

// scripts has the bodies that have passed through, since from Redis 7 they do not replicate. A client could load one again
// after NOSCRIPT, but inside EXEC that comes too late. The one that was used longest ago makes room.
type scripts struct {
	byBody, bySHA map[string]*list.Element
	// byUse has the least lately used first.
	byUse *list.List
	size  int
}

type script struct{ body, sha string }

// add reports whether the script is new.
func (all *scripts) add(body []byte) bool {
	if e := all.byBody[string(body)]; e != nil {
		all.byUse.MoveToBack(e)
		return false
	}
	if all.byUse == nil {
		*all = scripts{byBody: map[string]*list.Element{}, bySHA: map[string]*list.Element{}, byUse: list.New()}
	}
	sum := sha1.Sum(body)
	s := script{string(body), hex.EncodeToString(sum[:])}
	e := all.byUse.PushBack(s)
	all.byBody[s.body], all.bySHA[s.sha], all.size = e, e, all.size+len(body)
	for all.byUse.Len() > maxScripts || all.size > maxScriptBytes {
		old := all.byUse.Remove(all.byUse.Front()).(script)
		delete(all.byBody, old.body)
		delete(all.bySHA, old.sha)
		all.size -= len(old.body)
	}
	return true
}

func (all *scripts) touch(sha []byte) {
	if e := all.bySHA[string(sha)]; e != nil {
		all.byUse.MoveToBack(e)
	}
}

func (all *scripts) each(load func(body string)) {
	for body := range all.byBody {
		load(body)
	}
}

// rememberScript takes the word of r that is a script which on has compiled, and gives that to the relay's other servers.
func (r *Relay) rememberScript(on *server, req *request, at int) {
	if body := word(req, at); r.scripts.add(body) {
		for sv := range r.servers {
			if sv != on && sv.connected && !sv.retired {
				sv.loadScript(string(body))
			}
		}
	}
}

func (sv *server) loadScript(body string) {
	sv.prober.call(func(reply []byte) {
		if resp.Failed(reply) && !sv.scriptRefused {
			sv.scriptRefused = true
			sv.relay.Log.Warn("a script could not be loaded, so clients may get NOSCRIPT; the gateway's user needs +script|load",
				"server", sv.process.Addr, "reply", errorCode(reply))
		}
	}, "SCRIPT", "LOAD", body)
}

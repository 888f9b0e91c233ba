package doctor

import (
	"cmp"
	"net"
	"strconv"
	"strings"

	"regent/coordinator/api"
)

func checkFailover(e *checkRun) {
	if !e.watched {
		if live := e.live(); len(live) > 0 && live[0].Info["cluster_enabled"] != "1" {
			e.skip(e.group.Master, "Regent does not watch this server")
		}
		return
	}
	e.checkCandidates()
	e.checkMinAcks()
	e.checkCoordinators()
	for _, addr := range e.group.Sentinels {
		host, port, _ := net.SplitHostPort(addr)
		fix := "redis-cli -h " + quote(host) + " -p " + quote(port) + " SENTINEL REMOVE " + quote(e.group.Name) + " # or the name under which it knows the group"
		if e.group.Paused {
			e.find(api.SeverityNote, "", fix, "the Sentinel at %s manages this group; once its clients have moved to Regent, stop it, and then resume the group", addr)
		} else {
			e.find(api.SeverityCritical, "", fix, "the Sentinel at %s manages this group too: each would undo the other's failover, and writes would be lost between them", addr)
		}
	}
	if e.group.Paused && len(e.group.Sentinels) == 0 {
		e.find(api.SeverityNote, "", e.regent("group resume"), "the group is paused, so Regent will not fail it over")
	}
}

// addReplica is the fix for a group that is short of replicas.
func (e *checkRun) addReplica() string {
	host, port, _ := net.SplitHostPort(e.group.Master)
	return `redis-cli -h "${NEW_HOST:?}" -p "${NEW_PORT:?}" REPLICAOF ` + quote(host) + " " + quote(port) + " # a new, empty server"
}

func (e *checkRun) checkCandidates() {
	var reasons []string
	var fix string
	for _, s := range e.servers {
		if s.Addr == e.group.Master {
			continue
		}
		var reason string
		switch {
		case s.Quarantined:
			reason = "is quarantined"
		case s.err != nil:
			reason = "does not answer"
		case s.Drained:
			reason, fix = "is drained", e.regent("instance undrain", quote(s.Addr))
		case s.Info["slave_priority"] == "0":
			reason, fix = "has replica-priority 0", e.set(s, "replica-priority", "100")
		case s.Promotable:
			return
		case s.State != "ok":
			reason = "is in the state " + s.State
		default:
			reason = "has not been seen to hold the master's data"
		}
		reasons = append(reasons, s.Addr+" "+reason)
	}
	evidence := cmp.Or(strings.Join(reasons, ", "), "the group has no replica")
	e.find(api.SeverityCritical, "", cmp.Or(fix, e.addReplica()), "no replica could be promoted if the master failed: %s", evidence)
}

func (e *checkRun) checkMinAcks() {
	acks := e.group.Settings.MinAcks
	var direct, proven, answering int
	for _, s := range e.servers {
		if s.Addr == e.group.Master {
			continue
		}
		answers := s.err == nil && !s.Quarantined
		if answers {
			answering++
		}
		if s.Upstream == "" || s.Upstream == e.group.Master {
			direct++
			if answers && s.Proven {
				proven++
			}
		}
	}
	switch {
	case acks == 0:
	case answering < acks:
		e.find(api.SeverityCritical, "", e.addReplica(), "min-acks is %d and the replicas that answer number %d, so the master refuses writes", acks, answering)
	case proven < direct-acks+1:
		e.find(api.SeverityCritical, "", "# bring the missing replicas back, or for each that is gone for good: "+e.regent("instance forget", "HOST:PORT"),
			"with min-acks %d a failover must hear from %d of the %d direct replicas, and those that answer and are proven number %d", acks, direct-acks+1, direct, proven)
	case answering == acks:
		e.find(api.SeverityWarning, "", e.addReplica(),
			"min-acks is %d and so is the number of replicas that answer: after a failover the new master would be one short, and refuse writes until the old one is back", acks)
	}
}

func (e *checkRun) checkCoordinators() {
	var voters, alive int
	var dead []string
	const look = "# see: regent cluster members"
	if e.cluster.Leader == "" {
		e.find(api.SeverityCritical, "", look, "the coordinators have no leader, so nothing fails over")
	}
	for _, node := range e.cluster.Nodes {
		if node.Problem != "" {
			e.find(api.SeverityWarning, "", look, "the coordinator %s has a problem: %s", node.Name, node.Problem)
		}
		if !node.Voter {
			continue
		}
		voters++
		if node.Alive {
			alive++
		} else if node.State == api.NodeDown || node.State == "" {
			dead = append(dead, node.Name)
		}
	}
	majority := voters/2 + 1
	needed := max(majority, e.group.Quorum)
	fix := `regent serve --name "${NEW_NAME:?}" --bind "${NEW_HOST:?}" --data-dir /var/lib/regent --secret-file "${SECRET_FILE:?}" --join "${PEERS:?}" # on more hosts, until there are three or five`
	if dead != nil {
		fix = "# start these coordinators again: " + strings.Join(dead, ", ")
	} else if alive < voters {
		fix = look
	} else if needed > majority {
		fix = e.regent("group set", "--quorum", strconv.Itoa(majority))
	}
	switch {
	case alive < needed:
		e.find(api.SeverityCritical, "", fix, "a failover needs %d of the coordinators, and those alive number %d of %d", needed, alive, voters)
	case voters == 1:
		e.find(api.SeverityNote, "", fix, "there is one coordinator, so nothing fails over while it is down or cut off")
	case alive == needed:
		e.find(api.SeverityWarning, "", fix, "a failover needs %d coordinators and %d of %d are alive: if one fails along with the master, nothing fails over", needed, alive, voters)
	}
}

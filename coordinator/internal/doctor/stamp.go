package doctor

import (
	"cmp"
	"fmt"
	"strings"

	"regent/coordinator/api"
	"regent/failover"
)

// stampCommands write and read the stamp. INFO commandstats, which goes with them, needs no asking: no
// ACL refuses it to a user who may run a bare INFO.
var stampCommands = []command{
	{name: "FUNCTION LOAD", args: "no-library"},
	{name: "FCALL_RO", args: "regent_stamp 0"},
}

const withoutStamp = "a server that returns from an append-only file, or a Redis 6.2 master from a snapshot, cannot be compared with the others, " +
	"so restarts end in quarantine more often and Regent waits more"

func checkStamp(e *checkRun) {
	if on := e.group.Settings.Stamp; on != nil && !*on {
		e.find(api.SeverityNote, "", e.regent("group set", "--stamp=true")+" # it needs Redis 7.0 or later, +function|load and +fcall_ro",
			"stamp is false: %s", withoutStamp)
		return
	}
	for _, s := range e.live() {
		if s.Info["cluster_enabled"] != "1" {
			e.reportStamp(s)
		}
	}
}

func (e *checkRun) reportStamp(s *server) {
	// A server that is not watched may yet be given to a group that does without the stamp.
	severity, otherwise := api.SeverityNote, ""
	if e.watched {
		severity, otherwise = api.SeverityWarning, " # or do without: "+e.regent("group set", "--stamp=false")
	}
	find := func(fix, format string, args ...any) {
		e.find(severity, s.Addr, fix+otherwise, "%s; without the stamp %s", fmt.Sprintf(format, args...), withoutStamp)
	}
	if !s.AtLeast(7, 0) {
		find("# upgrade to Redis 7.0 or later, replicas first", "Redis %s has no functions, in which the stamp is kept", s.Info["redis_version"])
		return
	}

	user := cmp.Or(e.access.User, "default")
	lacking := map[refusal][]command{}
	for _, c := range stampCommands {
		lacking[s.refused[c.name]] = append(lacking[s.refused[c.name]], c)
	}
	if list := lacking[denied]; list != nil {
		find(e.grant(s, user, rules(list)...), "user %s may not run %s", user, names(list))
	}
	if list := lacking[absent]; list != nil {
		find(e.renameFix(), "the server has no %s under the name that Regent uses", names(list))
	}
	if s.refused == nil {
		e.skipPermissions(s, user)
	}

	answer := e.clean(s.Cannot[string(failover.TaskStamp)])
	fix := "# remove the cause that the server names"
	switch byACL := strings.Contains(answer, "NOPERM"); {
	case answer == "" || len(lacking[allowed]) < len(stampCommands):
		return
	case byACL && s.refused != nil:
		// The server no longer stands by it.
		return
	case byACL:
		fix = e.grant(s, user, rules(stampCommands)...)
	case strings.Contains(answer, "unknown command"):
		fix = e.renameFix()
	}
	find(fix, "the server refused the stamp when Regent last tried (%s)", answer)
}

func names(list []command) string {
	var names []string
	for _, c := range list {
		names = append(names, c.name)
	}
	return strings.Join(names, " or ")
}

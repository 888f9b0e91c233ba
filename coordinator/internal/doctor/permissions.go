package doctor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/raftstore"
)

// command is something that Regent sends to its members.
type command struct {
	name string
	// args make a call that passes the check of its length and, where there is such a call, does nothing.
	args string
	// task is the name under which a failure of it is recorded in api.Instance.Cannot.
	task     string
	severity string
	without  string
	minAcks  bool
}

const helloChannel = "__sentinel__:hello"

var commands = []command{
	{name: "PING", severity: api.SeverityCritical, without: "it cannot be probed"},
	{name: "REPLICAOF", args: "host no-port", task: "replicaof", severity: api.SeverityCritical, without: "it can be neither promoted nor repointed"},
	{name: "CLIENT SETNAME", args: "regent-doctor", task: "fence", severity: api.SeverityWarning, without: "a deposed leader's commands cannot be fenced off"},
	{name: "CLIENT LIST", task: "fence", severity: api.SeverityWarning, without: "a deposed leader's commands cannot be fenced off"},
	{name: "CLIENT KILL", args: "ID none", task: "client-kill", severity: api.SeverityWarning, without: "clients stay connected to a demoted master"},
	{name: "CLIENT PAUSE", args: "never WRITE", task: "client-pause", severity: api.SeverityWarning, without: "a planned switchover cannot hold writes back"},
	{name: "CLIENT UNPAUSE", task: "client-pause", severity: api.SeverityWarning, without: "writers stay blocked after a switchover"},
	{name: "FAILOVER", args: "no-such-option", task: "failover-abort", severity: api.SeverityWarning, without: "a FAILOVER that is stuck, and blocks all writes, is only reported"},
	{name: "CONFIG REWRITE", severity: api.SeverityWarning, without: "a restart undoes a role change"},
	{name: "CONFIG GET", args: "min-replicas-to-write", task: "config-set", severity: api.SeverityCritical, without: "min-acks cannot be enforced", minAcks: true},
	{name: "CONFIG SET", args: "no-such-setting 0", task: "config-set", severity: api.SeverityCritical, without: "min-acks cannot be enforced", minAcks: true},
	{name: "SUBSCRIBE", args: helloChannel, severity: api.SeverityNote, without: "a Sentinel that manages the same group goes unnoticed"},
}

// slaveOf does as well as REPLICAOF.
var slaveOf = command{name: "SLAVEOF", args: "host no-port"}

func (c command) words() []string { return strings.Fields(c.name + " " + c.args) }

type refusal int

const (
	allowed refusal = iota
	// denied is the ACL's doing, and absent that of rename-command.
	denied
	absent
)

// askPermissions finds out which commands the server would refuse Regent, without running any.
func askPermissions(ctx context.Context, client *redis.Client, addr string, access raftstore.Access) (map[string]refusal, error) {
	refused, err := askEach(func(c command) (refusal, error) {
		return dryRun(ctx, client, access, cmp.Or(access.User, "default"), c.words()...)
	})
	if err == nil {
		return refused, nil
	}

	// Redis also checks a command when it queues it in a transaction. This one is never executed: it
	// ends with its connection, which is not redialled and which nothing else shares.
	own := redislink.Client(addr, access, 0, commandTimeout)
	defer own.Close()
	conn := own.Conn()
	defer conn.Close()
	if multiErr := conn.Do(ctx, "MULTI").Err(); multiErr != nil {
		return nil, fmt.Errorf("ACL DRYRUN: %w; MULTI: %w", err, multiErr)
	}
	return askEach(func(c command) (refusal, error) {
		switch err := conn.Do(ctx, arguments(c.words())...).Err(); {
		case isDenied(err):
			return denied, nil
		case isUnknown(err):
			return absent, nil
		case err != nil && !isReply(err):
			return allowed, err
		}
		// Any other refusal, such as OOM, comes after the ACL has been consulted.
		return allowed, nil
	})
}

func askEach(ask func(command) (refusal, error)) (map[string]refusal, error) {
	refused := map[string]refusal{}
	for _, c := range slices.Concat([]command{slaveOf}, commands, stampCommands) {
		answer, err := ask(c)
		if err != nil {
			return nil, err
		}
		refused[c.name] = answer
	}
	if refused[slaveOf.name] == allowed || refused["REPLICAOF"] == absent {
		refused["REPLICAOF"] = refused[slaveOf.name]
	}
	return refused, nil
}

// dryRun asks a server of version 7 or later whether it would let user run a command.
func dryRun(ctx context.Context, client *redis.Client, access raftstore.Access, user string, words ...string) (refusal, error) {
	name := cmp.Or(access.Renames[words[0]], words[0])
	answer, err := client.Do(ctx, arguments(append([]string{"ACL", "DRYRUN", user, name}, words[1:]...))...).Text()
	switch {
	case redis.HasErrorPrefix(err, "Command '"):
		return absent, nil
	case err == nil && answer != "OK":
		return denied, nil
	}
	return allowed, err
}

func arguments(words []string) []any {
	args := make([]any, len(words))
	for i, word := range words {
		args[i] = word
	}
	return args
}

func checkPermissions(e *checkRun) {
	user := cmp.Or(e.access.User, "default")
	for _, s := range e.servers {
		switch {
		case s.Quarantined:
		case isDenied(s.err):
			e.find(api.SeverityCritical, s.Addr, e.grant(s, user, "+info"),
				"user %s may not run INFO, so Regent cannot see this server's role or data", user)
		case isUnknown(s.err):
			e.find(api.SeverityCritical, s.Addr, e.renameFix(),
				"the server has no INFO command under the name that Regent uses, so Regent cannot see its role or data")
		case s.err == nil && s.Info["cluster_enabled"] != "1":
			e.reportRefusals(s, user)
		}
	}
}

func (e *checkRun) reportRefusals(s *server, user string) {
	if s.refused == nil {
		e.skipPermissions(s, user)
	}
	explained := map[string]bool{}
	lacking := map[refusal][]command{}
	for _, c := range commands {
		needed := (!c.minAcks || e.group.Settings.MinAcks > 0) && (c.name != "CONFIG REWRITE" || e.rewrites(s)) && (c.name != "FAILOVER" || s.AtLeast(6, 2))
		if r := s.refused[c.name]; r != allowed && needed {
			lacking[r] = append(lacking[r], c)
			explained[c.task] = true
		}
	}
	if list := lacking[denied]; list != nil {
		severity, effects := summarise(list)
		fix := e.grant(s, user, rules(list)...)
		if s.refused["SUBSCRIBE"] == denied {
			// On its own, because Redis rejects the whole call if the user has every channel already.
			fix = both(e.cli(s.Addr, "ACL", "SETUSER", quote(user), quote("&"+helloChannel)), fix)
		}
		e.find(severity, s.Addr, fix, "user %s lacks permissions that Regent needs: %s", user, effects)
	}
	if list := lacking[absent]; list != nil {
		severity, effects := summarise(list)
		e.find(severity, s.Addr, e.renameFix(), "commands that Regent needs are renamed or disabled: %s", effects)
	}
	for _, c := range commands {
		answer := s.Cannot[c.task]
		// A refusal by the ACL that the server no longer stands by has been mended.
		if answer == "" || explained[c.task] || s.refused != nil && strings.Contains(answer, "NOPERM") {
			continue
		}
		explained[c.task] = true
		same := slices.DeleteFunc(slices.Clone(commands), func(other command) bool { return other.task != c.task })
		fix := e.grant(s, user, rules(same)...)
		if strings.Contains(answer, "unknown command") {
			fix = e.renameFix()
		}
		e.find(c.severity, s.Addr, fix, "%s failed when Regent last needed it, so %s: %s", c.task, c.without, e.clean(answer))
	}
}

func (e *checkRun) skipPermissions(s *server, user string) {
	e.skip(s.Addr, "only commands that have already failed are known (%s); allow user %s +acl|dryrun or +multi", e.explain(s.refusedErr), user)
}

// summarise returns the worst severity among the commands, and what the lack of each does.
func summarise(list []command) (severity, effects string) {
	severity = api.SeverityNote
	var parts []string
	for _, c := range list {
		if severity == api.SeverityNote || c.severity == api.SeverityCritical {
			severity = c.severity
		}
		parts = append(parts, "without "+c.name+" "+c.without)
	}
	return severity, strings.Join(parts, "; ")
}

func rules(list []command) []string {
	var rules []string
	for _, c := range list {
		rules = append(rules, "+"+strings.ToLower(strings.ReplaceAll(c.name, " ", "|")))
	}
	return rules
}

func (e *checkRun) renameFix() string {
	const otherwise = "if a command is disabled, take its rename-command line out of that file and restart Redis"
	if !e.watched {
		return "# give --rename-commands-from with the server's config file; " + otherwise
	}
	return e.regent("group set", "--rename-commands-from", variable("REDIS_CONF")) + " # " + otherwise
}

package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/raftstore"
)

// login is what a replica presents to its master. The zero value is no AUTH at all.
type login struct{ user, password string }

type loginResult struct {
	// rejected means that the server turned the login down, and err that it could not be tried.
	rejected bool
	err      error
	// lacks has the ACL rules that the user would need in order to replicate, unless rightsErr is set.
	lacks     []string
	rightsErr error
}

// maxLogins bounds the different logins that are tried on each server.
const maxLogins = 16

// dualChannel reports whether the server is a Valkey that takes a snapshot on a second connection, and asks for it with SYNC.
func (s *server) dualChannel() bool { return s.config["dual-channel-replication-enabled"] == "yes" }

// loginResultOf returns how the server treats a member's login.
func (s *server) loginResultOf(member *server) loginResult {
	result, tried := s.logins[member.login]
	if !tried {
		return loginResult{err: cmp.Or(s.loginsErr, errors.New("the members have too many different logins"))}
	}
	if !member.dualChannel() {
		result.lacks = slices.DeleteFunc(slices.Clone(result.lacks), func(rule string) bool { return rule == "+sync" })
	}
	return result
}

// tryLogins greets the server as each member would, were it made its replica, and stops short of
// asking for data.
func (s *server) tryLogins(ctx context.Context, access raftstore.Access, members []*server) {
	s.logins = map[login]loginResult{{}: s.tryLogin(ctx, access, login{})}
	for _, member := range members {
		if _, tried := s.logins[member.login]; !tried && len(s.logins) <= maxLogins {
			s.logins[member.login] = s.tryLogin(ctx, access, member.login)
		}
	}
}

func (s *server) tryLogin(ctx context.Context, access raftstore.Access, l login) loginResult {
	anonymous := access
	anonymous.User, anonymous.Password, anonymous.PasswordFile = "", "", ""
	client := redislink.Client(s.Addr, anonymous, 0, commandTimeout)
	defer client.Close()
	// The client's own login would use HELLO, which a server with no password accepts. A replica uses
	// AUTH, which that server rejects.
	greeting := []any{"PING"}
	if l.user != "" {
		greeting = []any{"AUTH", l.user, l.password}
	} else if l.password != "" {
		greeting = []any{"AUTH", l.password}
	}
	switch err := client.Do(ctx, greeting...).Err(); {
	case isBadLogin(err):
		return loginResult{rejected: true}
	case err != nil && (!isReply(err) || l != login{} || redis.IsMaxClientsError(err)):
		return loginResult{err: err}
	}

	asker := redislink.Client(s.Addr, access, 0, commandTimeout)
	defer asker.Close()
	var result loginResult
	needed := [][]string{{"PSYNC", "?", "-1"}, {"REPLCONF"}}
	if s.dualChannel() {
		needed = append(needed, []string{"SYNC"})
	}
	for _, words := range needed {
		answer, err := dryRun(ctx, asker, access, cmp.Or(l.user, "default"), words...)
		if answer == denied {
			result.lacks = append(result.lacks, "+"+strings.ToLower(words[0]))
		}
		result.rightsErr = cmp.Or(result.rightsErr, err)
	}
	return result
}

// open reports whether the server serves a client that gives no password.
func (s *server) open() bool {
	result, tried := s.logins[login{}]
	return tried && !result.rejected && result.err == nil
}

func checkLogins(e *checkRun) {
	for _, s := range e.servers {
		if isBadLogin(s.err) {
			e.find(api.SeverityCritical, s.Addr,
				e.regent("group set", "--password-file", variable("PASSWORD_FILE"))+" # or give this server the password that the others have",
				"the server rejects Regent's login, so it can be neither watched nor promoted: %s", e.explain(s.err))
		}
	}
	granted := map[[2]string]bool{}
	for _, s := range e.live() {
		if !e.meets(s, needsPeers|needsConfig) {
			continue
		}
		if e.access.TLS && s.config["tls-replication"] == "no" {
			e.find(api.SeverityCritical, s.Addr, e.set(s, "tls-replication", "yes"),
				"tls-replication is no, and Regent points replicas at TLS ports, so it could not replicate after a role change")
		}
		var rejecting []*server
		user := e.userName(cmp.Or(s.login.user, "default"))
		for _, master := range e.live() {
			// A lone server stands in for its peers, which are most likely set up as it is.
			if master == s && e.watched {
				continue
			}
			switch result := master.loginResultOf(s); {
			case result.rejected:
				rejecting = append(rejecting, master)
			case result.err != nil:
				e.skip(s.Addr, "its login could not be tried on %s: %s", master.Addr, e.explain(result.err))
			case granted[[2]string{master.Addr, user}]:
			case len(result.lacks) > 0:
				granted[[2]string{master.Addr, user}] = true
				e.find(api.SeverityCritical, master.Addr, e.grant(master, user, result.lacks...),
					"user %s, as which %s replicates, lacks %s here, so this server could not be its master", user, s.Addr, strings.Join(result.lacks, " "))
			case result.rightsErr != nil && user != "default":
				granted[[2]string{master.Addr, user}] = true
				e.skip(master.Addr, "user %s can log in, but whether it may replicate is unknown: %s", user, e.explain(result.rightsErr))
			}
		}
		if rejecting != nil {
			e.reportRejected(s, rejecting)
		}
	}
}

func (e *checkRun) reportRejected(s *server, rejecting []*server) {
	var addrs []string
	open := true
	for _, master := range rejecting {
		addrs = append(addrs, master.Addr)
		open = open && master.open()
	}
	by := strings.Join(addrs[:min(len(addrs), 4)], " and ")
	if len(addrs) > 4 {
		by += fmt.Sprintf(" and %d more", len(addrs)-4)
	}
	if !e.watched {
		by = "a server with its own password"
	}
	fix := e.set(s, "masterauth", variable("REDIS_PASSWORD"))
	evidence := "its masterauth is rejected by " + by
	switch l := s.login; {
	case l == login{}:
		evidence = "it has no masterauth, and a password is required by " + by
		if user := e.replicationUser(); user != "" {
			fix = e.set(s, "masteruser", quote(user), "masterauth", variable("REDIS_PASSWORD"))
		}
	case l.user != "":
		evidence = "its masteruser " + s.config["masteruser"] + " with its masterauth is rejected by " + by
		fix += " # the user must exist, with that password, on every member"
	case open:
		evidence = "it has a masterauth, which is rejected by " + by + " for want of any password there"
		if s.open() {
			fix = e.set(s, "masterauth", "''")
		} else {
			var fixes []string
			for _, master := range rejecting {
				fixes = append(fixes, e.passwordFix(master))
			}
			fix = both(fixes...)
		}
	case !e.watched:
	default:
		fix += " # every member needs the same password"
	}
	e.find(api.SeverityCritical, s.Addr, fix, "it could not replicate after a role change or a reconnection: %s", evidence)
}

// replicationUser returns the user as which some member replicates, if any does.
func (e *checkRun) replicationUser() string {
	for _, s := range e.live() {
		if user := s.login.user; user != "" {
			return e.userName(user)
		}
	}
	return ""
}

// passwordFix gives a password to a server that has none. The rewrite is the first command that needs it.
func (e *checkRun) passwordFix(s *server) string {
	password := variable("REDIS_PASSWORD")
	const anonymous = "env -u REDISCLI_AUTH "
	fix := both(
		anonymous+e.cli(s.Addr, "CONFIG", "SET", "masterauth", password),
		anonymous+e.cli(s.Addr, "CONFIG", "SET", "requirepass", password))
	switch {
	case s.err == nil && s.Info["config_file"] == "":
	case s.err == nil && e.rewrites(s):
		fix = both(fix, "REDISCLI_AUTH="+password+" "+e.cli(s.Addr, "CONFIG", "REWRITE"))
	default:
		// A server that does not answer may have modules.
		fix = both(fix, editByHand)
	}
	return fix
}

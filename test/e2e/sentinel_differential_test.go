package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// likeness says how closely Regent's reply must match Sentinel's.
type likeness int

const (
	// verbatim is the same types and text, but for the fields in ownFields.
	verbatim likeness = iota
	// samePrefix is an error with the same first word, or any other value of the same type.
	samePrefix
)

// ownFields hold times, counters and identities, which differ between any two Sentinels too. Only their
// names, order and types are compared, and whether they are numbers.
var ownFields = strings.Fields(`version id link-pending-commands link-refcount last-ping-sent last-ok-ping-reply
	last-ping-reply info-refresh role-reported-time config-epoch slave-repl-offset last-hello-message`)

// outline renders a reply without what may differ. Records are sorted, since Sentinel lists them in hash
// order.
func outline(r lab.Reply, how likeness) string {
	switch {
	case how == samePrefix && r.Kind == '-':
		return strings.Fields(r.String())[0]
	case how == samePrefix:
		return string(r.Kind)
	case r.Items == nil:
		return r.String()
	}
	own := ownFields
	if r.Fields()["flags"] == "sentinel" {
		own = append(strings.Fields("name runid port"), own...)
	}
	items := make([]string, len(r.Items))
	for i, item := range r.Items {
		items[i] = outline(item, how)
		if i%2 == 1 && slices.Contains(own, r.Items[i-1].Text) {
			items[i] = fmt.Sprintf("%c(number: %v)", item.Kind, regexp.MustCompile(`^\d+$`).MatchString(item.Text))
		}
	}
	if len(items) > 0 && r.Items[0].Items != nil {
		slices.Sort(items)
	}
	return fmt.Sprintf("%c%v", r.Kind, items)
}

// pair is one connection to each.
type pair struct {
	t                *testing.T
	sentinel, regent *lab.Wire
}

// compare sends each line of commands to both. A command that has several replies ends in a comment with
// a + for each further one.
func (p pair) compare(how likeness, commands string) {
	p.t.Helper()
	for line := range strings.Lines(strings.TrimSpace(commands)) {
		command, further, _ := strings.Cut(strings.TrimSpace(line), " #")
		p.sentinel.Send(command + "\r\n")
		p.regent.Send(command + "\r\n")
		for range 1 + len(further) {
			if want, got := outline(p.sentinel.Next(), how), outline(p.regent.Next(), how); got != want {
				p.t.Errorf("%s\nSentinel: %s\nRegent:   %s", command, want, got)
			}
		}
	}
}

func (p pair) compareInfo() {
	p.t.Helper()
	titles := regexp.MustCompile(`(?m)^(# \w+|redis_mode:\w+)`)
	for _, command := range []string{"INFO", "INFO all", "INFO default", "INFO everything", "INFO Clients server"} {
		theirs, ours := p.sentinel.Do(command), p.regent.Do(command)
		if want, got := titles.FindAllString(theirs.Text, -1), titles.FindAllString(ours.Text, -1); !slices.Equal(got, want) || ours.Kind != theirs.Kind {
			p.t.Errorf("%s\nSentinel: %c%q\nRegent:   %c%q", command, theirs.Kind, want, ours.Kind, got)
		}
	}
}

func TestSentinelPortAnswersAsSentinelDoes(t *testing.T) {
	t.Parallel()
	const password = "open-sesame"
	g := lab.StartGroup(t, 2)
	sentinels := lab.StartSentinels(t, 3, lab.Config("requirepass "+password))
	for _, s := range sentinels.Nodes {
		s.Client = lab.NewClient(t, s.Addr, password)
	}
	sentinels.Monitor("cache", g, time.Minute, "failover-timeout", "60000")
	c := lab.StartCluster(t, 3, steadyLeader, lab.Secret(password), lab.ConfigFile("sentinel.conf", "requirepass "+password))
	c.AddGroup("cache", g, api.SettingsPatch{DownAfter: lab.Duration(time.Minute), FailoverTimeout: lab.Duration(time.Minute)})
	sentinels.AwaitGroup("cache", 2)
	alone, follower := lab.StartRedis(t), c.Followers()[0]

	for _, version := range []string{"2", "3"} {
		t.Run("RESP"+version, func(t *testing.T) {
			p := pair{t, lab.DialWire(t, sentinels.Nodes[0].Addr), lab.DialWire(t, follower.SentinelAddr)}
			p.compare(samePrefix, "HELLO "+version)
			p.compare(verbatim, beforeLogin+"HELLO "+version+" AUTH default "+password+" SETNAME app")
			p.compare(verbatim, connectionCommands)
			p.compare(verbatim, lookups)
			p.compareInfo()
			p.compare(samePrefix, ownWords)

			p.compare(verbatim, fmt.Sprintf("SENTINEL MONITOR alone %s %d 2", alone.Host, alone.Port))
			p.compare(samePrefix, refusedChanges)
			p.compare(verbatim, changes)

			p.compare(verbatim, "UNSUBSCRIBE\nPUNSUBSCRIBE\nSUBSCRIBE a a b #++\nPSUBSCRIBE nothing*\nPING\nPING x")
			p.compare(samePrefix, "ROLE\nSENTINEL MASTERS\nGET a")
			p.compare(verbatim, "UNSUBSCRIBE b\nUNSUBSCRIBE\nPUNSUBSCRIBE x\nPUNSUBSCRIBE\nPING")
		})
	}
	for _, broken := range []string{`PING "a`, "*x", "*1\r\n+a", "*1\r\n$-1"} {
		p := pair{t, lab.DialWire(t, sentinels.Nodes[0].Addr), lab.DialWire(t, follower.SentinelAddr)}
		p.sentinel.Send(broken + "\r\n")
		p.regent.Send(broken + "\r\n")
		if want, got := p.sentinel.Next().String(), p.regent.Next().String(); got != want {
			t.Errorf("%q\nSentinel: %s\nRegent:   %s", broken, want, got)
		}
		p.sentinel.ExpectClosed()
		p.regent.ExpectClosed()
	}
}

const beforeLogin = `
	PING
	SENTINEL MASTERS
	SENTINEL FAILOVER cache
	SENTINEL MASTER
	GET a
	AUTH
	AUTH wrong
	AUTH default wrong
	AUTH a b c
	HELLO 3 AUTH default wrong
`

const connectionCommands = `
	HELLO
	HELLO 4
	HELLO x
	HELLO 3 AUTH default
	ping
	PING "a b\x00\r\n"
	PING a b
	ECHO token
	SELECT 0
	CONFIG GET *
	MULTI
	RESET
	ROLE
	ROLE x
	INFO replication
	INFO sentinel
	CLIENT
	CLIENT nonsense
	CLIENT MAINT_NOTIFICATIONS on
	CLIENT GETNAME
	CLIENT SETNAME "a b"
	CLIENT SETNAME ""
	CLIENT GETNAME
	CLIENT GETREDIR
	CLIENT TRACKING ON OPTIN
	CLIENT GETREDIR
	CLIENT CACHING yes
	CLIENT TRACKING sideways
	CLIENT TRACKING OFF
	CLIENT NO-EVICT on
	CLIENT KILL ID 999999
	CLIENT KILL 127.0.0.1:1
	ACL WHOAMI
	COMMAND INFO nonsense
	SUBSCRIBE
`

const lookups = `
	SENTINEL
	SENTINEL nonsense
	SENTINEL GET-MASTER-ADDR-BY-NAME cache
	sentinel get-master-addr-by-name CACHE
	SENTINEL GET-MASTER-ADDR-BY-NAME
	SENTINEL MASTERS
	SENTINEL MASTERS x
	SENTINEL MASTER cache
	SENTINEL MASTER unknown
	SENTINEL REPLICAS cache
	SENTINEL SLAVES cache
	SENTINEL REPLICAS unknown
	SENTINEL SENTINELS cache
	SENTINEL SENTINELS unknown
	SENTINEL CKQUORUM cache
	SENTINEL CKQUORUM unknown
	SENTINEL PENDING-SCRIPTS
	SENTINEL CONFIG GET sentinel-*
	SENTINEL CONFIG GET nonsense
`

const ownWords = `
	CLIENT ID
	CLIENT INFO
	CLIENT LIST
	CLIENT HELP
	COMMAND
	COMMAND COUNT
	COMMAND LIST
	COMMAND DOCS ping
	PUBLISH channel message
	SENTINEL MYID
	SENTINEL HELP
	SENTINEL CONFIG GET *
	SENTINEL CONFIG SET nonsense x
`

const refusedChanges = `
	SENTINEL MONITOR alone 127.0.0.1 1 2
	SENTINEL MONITOR other "" 1 2
	SENTINEL FAILOVER alone
	SENTINEL SET alone quorum 0
	SENTINEL SET alone down-after-milliseconds soon
	SENTINEL SET alone notification-script /bin/true
`

const changes = `
	SENTINEL GET-MASTER-ADDR-BY-NAME alone
	SENTINEL REPLICAS alone
	SENTINEL SET alone down-after-milliseconds 7000 failover-timeout 9000 parallel-syncs 2 quorum 1
	SENTINEL SET alone master-reboot-down-after-period 0
	SENTINEL SET alone rename-command CONFIG CONFIG
	SENTINEL SET alone nonsense 1
	SENTINEL SET alone quorum
	SENTINEL SET unknown quorum 1
	SENTINEL MONITOR other 127.0.0.1 x 1
	SENTINEL MONITOR other 127.0.0.1 70000 1
	SENTINEL MONITOR other 127.0.0.1 1 0
	SENTINEL MONITOR other 127.0.0.1 1 x
	SENTINEL FAILOVER unknown
	SENTINEL RESET al*
	SENTINEL RESET unknown
	SENTINEL FLUSHCONFIG
	SENTINEL REMOVE alone
	SENTINEL REMOVE unknown
	SENTINEL GET-MASTER-ADDR-BY-NAME alone
`

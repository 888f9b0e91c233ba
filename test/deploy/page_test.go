//go:build deploy

package deploy

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestPageThroughAFailover(t *testing.T) {
	cluster, redis := lab.StartCluster(t, 3, lab.Secret(someSecret)), lab.StartGroup(t, 2)
	node := cluster.Followers()[0]
	page := openPage(t, node)
	page.shows("main", "No groups yet")
	page.shows("#nodes", "n1", "n2", "n3", "leader", "Can lose 1 node")

	cluster.AddGroup("cache", redis, api.SettingsPatch{DownAfter: lab.Duration(2 * time.Second)})
	// The page selects a group when it first sees any, and keeps that one when others come.
	page.shows("#tree .master", redis.Master.Addr)
	cluster.AddGroup("sessions", lab.StartGroup(t, 1), api.SettingsPatch{})
	page.shows("#group-count", "2")
	page.shows("#tree ul ul", redis.Replicas[0].Addr, redis.Replicas[1].Addr)
	page.shows("#verdicts", "n1: up", "n2: up", "n3: up")
	page.shows("#tree .master", "in sync")
	page.shows("#settings", "max-loss", "10s", "1 MiB", "stamp")

	// A replica that stalls under writes draws a line that leaves the floor of the chart.
	redis.Replicas[1].Do("CLIENT", "PAUSE", 4000, "WRITE")
	redis.Master.Fill(1000)
	page.holds(`[...document.querySelectorAll('#lag .series')].some((line) => line.getBBox().height > 10)`)
	redis.CatchUp()
	page.shows("#summary", "all healthy")
	page.inEveryLook("healthy")

	redis.Master.Kill()
	master := cluster.NewMaster("cache", redis.Master.Addr)
	page.shows("#tree .master", master)
	page.shows("#history", "failover (crash)", redis.Master.Addr+" → "+master, "announce", "chosen")
	page.shows("#diagnoses", "replica-down", redis.Master.Addr)
	page.shows("#events", "+switch-master")
	page.inEveryLook("failed-over")
	redis.Master.Start()
	cluster.Healthy("cache", 2)
	page.shows("#summary", "all healthy")

	page.click("#switch")
	page.keys("wrong" + kb.Enter)
	page.shows("#token-error", "not the admin token")
	page.keys(someSecret + kb.Enter)
	page.shows("#confirm", master+" → ")
	page.inEveryLook("confirm")
	page.keys(kb.Enter)
	page.holds(`!document.querySelector('dialog[open]')`)
	check(t, node.Names("cache", master))

	// A confirmation that events have overtaken does nothing.
	page.click("#switch")
	page.shows("#confirm", master+" → ")
	master = redis.Except(redis.Master, redis.At(master))[0].Addr
	cluster.MustCLI("failover", "cache", "--to", master)
	page.shows("#tree .master", master)
	page.click("#go")
	page.shows("#confirm", "Nothing was done")
	page.keys(kb.Escape)
	page.holds(`!document.querySelector('dialog[open]')`)
	cluster.Healthy("cache", 2)

	page.click("#switch")
	page.do(chromedp.SetValue(chromedp.CSS("#target"), redis.Master.Addr))
	page.shows("#confirm", master+" → "+redis.Master.Addr)
	page.click("#go")
	page.shows("#toast", redis.Master.Addr+" is now the master")
	check(t, redis.Master.IsMaster())
	page.shows("#history", "switchover (manual)")
	page.shows("#doctor", "no-persistence")

	for _, paused := range []bool{true, false} {
		page.click("#pause")
		page.shows("#confirm", "fail over")
		page.keys(kb.Tab + kb.Enter)
		page.shows("#pause", map[bool]string{true: "Resume", false: "Pause"}[paused])
		if g, err := node.Client.Group(t.Context(), "cache"); err != nil || g.Paused != paused {
			t.Fatalf("paused is %t, want %t (%v)", g.Paused, paused, err)
		}
		page.holds(fmt.Sprintf(`document.querySelector('#doctor').textContent.includes('the group is paused') == %t`, paused))
	}
	page.click("#doctor summary")
	page.shows("#doctor", "serves-stale-data")
	page.inEveryLook("doctor")

	node.Freeze()
	page.shows("#banner", "Lost contact with "+node.Name+". It does not answer.")
	page.holds(`document.querySelector('#switch').disabled`)
	page.inEveryLook("lost")
	node.Thaw()
	page.holds(`document.querySelector('#banner').hidden`)

	for _, other := range cluster.Nodes {
		if other != node {
			other.Kill()
		}
	}
	page.shows("#banner", "has no leader")
	page.shows("#verdicts", node.Name+": up", "no word")
	page.inEveryLook("leaderless")
}

func TestPageExplainsABlockedFailoverAndForcesItOnlyWithConsent(t *testing.T) {
	cluster, redis := lab.StartCluster(t, 1), lab.StartGroup(t, 2)
	cluster.AddGroup("orders", redis, api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	page := openPage(t, cluster.Nodes[0])
	page.shows("#summary", "all healthy")

	// Replication is well, and yet no failover could begin.
	cluster.MustCLI("group", "set", "orders", "--quorum", "2")
	page.shows("#summary", "1 not healthy")
	cluster.MustCLI("group", "set", "orders", "--quorum", "0")
	page.shows("#summary", "all healthy")

	away, left := redis.Replicas[0], redis.Replicas[1]
	away.Kill()
	redis.Master.Kill()
	page.shows("#diagnoses", "failover-blocked", away.Addr)
	page.shows("#verdicts", "n1: down")
	page.shows("#history", "waiting")
	page.inEveryLook("blocked")

	page.click("#switch")
	page.shows("#confirm", "Fail over orders?", "Loss: ", left.Addr)
	page.holds(`document.querySelector('#go').disabled`)
	page.inEveryLook("force")
	page.click("#accept")
	page.click("#go")
	page.shows("#tree .master", left.Addr)
	page.shows("#history", "Loss: ")
	check(t, left.IsMaster())
}

func TestPageSaysWhyAMemberIsOutOfSync(t *testing.T) {
	cluster, redis := lab.StartCluster(t, 1), lab.StartGroup(t, 2)
	cluster.AddGroup("cache", redis, api.SettingsPatch{MaxLossBytes: new(api.SizeLimit(api.NoLimit))})
	node, err := url.Parse("http://" + cluster.Nodes[0].HTTPAddr)
	check(t, err)
	// The page is given a picture in which one replica is outside the set, whatever the rules make of it.
	proxy := httputil.NewSingleHostReverseProxy(node)
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	proxy.ModifyResponse = func(reply *http.Response) error {
		// Nor does the node know of gateways.
		if strings.HasSuffix(reply.Request.URL.Path, "/gateways") {
			reply.StatusCode = http.StatusNotFound
		}
		if reply.Request.URL.Path != "/v1/groups" {
			return nil
		}
		defer reply.Body.Close()
		var list struct {
			Groups []api.Group `json:"groups"`
		}
		if err := json.NewDecoder(reply.Body).Decode(&list); err != nil {
			return err
		}
		last := &list.Groups[0].Instances[2]
		last.InSync, last.OutOfSync = false, "it was unlinked for longer than max-loss"
		body, err := json.Marshal(list)
		reply.Body = io.NopCloser(bytes.NewReader(body))
		reply.Header.Del("Content-Length")
		return err
	}
	front := httptest.NewServer(proxy)
	t.Cleanup(front.Close)

	page := openPage(t, &lab.Node{HTTPAddr: front.Listener.Addr().String()})
	page.shows("#tree ul ul li:first-child", "in sync")
	page.shows("#tree ul ul li:last-child", "out of sync: it was unlinked for longer than max-loss")
	page.holds(`!document.querySelector('#tree ul ul li:last-child').innerText.includes('in sync')`)
	page.holds(`/max-loss-bytes\s+off/.test(document.querySelector('#settings').innerText)`)
	page.inEveryLook("out-of-sync")
}

func TestPageListsTheGateways(t *testing.T) {
	cluster := lab.StartCluster(t, 1)
	cluster.AddGroup("cache", lab.StartGroup(t, 1), api.SettingsPatch{MinAcks: new(1)})
	page := openPage(t, cluster.Nodes[0])
	page.shows("#summary", "all healthy")
	page.holds(`!document.querySelector('#gateways')`)

	gateway := cluster.StartGateway("cache", "--durable")
	check(t, lab.NewClient(t, gateway.Addr, "").Ping(t.Context()).Err())
	page.shows("#gateways", gateway.Name, gateway.Addr, "reads at "+gateway.ReadsAddr, "1 client", "durable", "serving")
	gateway.Freeze()
	page.shows("#gateways", "silent", "stopped reporting")
	page.inEveryLook("gateways")
	gateway.Thaw()
	gateway.Signal(syscall.SIGTERM)
	page.holds(`!document.querySelector('#gateways')`)
}

func TestPageFiltersHundredsOfGroupsAndKeepsNamesAsText(t *testing.T) {
	const markup = `<img/src=x/onerror=alert(1)>"#&%`
	cluster := lab.StartCluster(t, 1, lab.Secret(someSecret), lab.Env("REGENT_CLIENT_PASSWORD=lesen-ü"))
	for i := range 300 {
		cluster.Define(fmt.Sprint("shard-", i), api.GroupSpec{Addr: lab.Addr(t), AllowUnreachable: true, Paused: true})
	}
	cluster.AddGroup(markup, lab.StartGroup(t, 0), api.SettingsPatch{})

	page := openPage(t, cluster.Nodes[0])
	page.shows("#banner", "has a password")
	page.click("#sign")
	page.keys("lesen-ü" + kb.Enter)
	page.shows("#group-count", "301")
	page.shows("#summary", "300 paused")
	page.inEveryLook("fleet")

	page.shortcut("/")
	page.keys("shard-29")
	page.shows("#group-count", "11 of 301")
	page.keys(kb.ArrowDown + kb.ArrowDown + kb.Enter)
	page.shows(".heading h2", "shard-290")
	page.shows("#doctor", "needs the admin token")
	page.inEveryLook("filtered")
	page.holds(`document.activeElement.dataset.key == 'shard-290'`)

	page.shortcut("/")
	page.keys("onerror" + kb.Enter)
	page.shows(".heading h2", markup)
	page.do(chromedp.Reload())
	page.shows(".heading h2", markup)
	page.shows("#history", "None yet")
	page.holds(`document.images.length == 1`)

	page.click("#sign")
	page.holds(`document.querySelector('#app').hidden`)
}

func TestAPageOfAnotherOriginChangesNothing(t *testing.T) {
	cluster := lab.StartCluster(t, 1)
	cluster.AddGroup("g", lab.StartGroup(t, 0), api.SettingsPatch{})
	node := cluster.Nodes[0]
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html>") }))
	defer other.Close()

	page := openPage(t, node)
	for _, origin := range []string{other.URL, "http://" + node.HTTPAddr} {
		page.do(chromedp.Navigate(origin))
		page.holds(fmt.Sprintf(`fetch('http://%s/v1/groups/g/pause', {method: 'POST', mode: 'no-cors'}).then(() => { window.answered = true; })`, node.HTTPAddr))
		page.holds(`window.answered`)
		if g, err := node.Client.Group(t.Context(), "g"); err != nil || g.Paused != (origin != other.URL) {
			t.Fatalf("after a request from %s, paused is %t (%v)", origin, g.Paused, err)
		}
	}
}

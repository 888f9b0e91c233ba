package httpapi

import (
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
)

// The rule is spelt out here, apart from the route table, so that a new route cannot be left open.
func TestEveryRouteAsksForTheRightToken(t *testing.T) {
	fill := strings.NewReplacer("{group}", "cache", "{instance}", "a:1", "{node}", "n2", "{file}", "index.html", "/events", "/events?follow=false")
	for _, password := range []string{"", "cli"} {
		r := newRig(t, withSecrets(t, "adm", password))
		for _, route := range new(server).routes() {
			path := route.path
			forAdmins := route.method != "GET" || strings.HasSuffix(path, "/doctor") || strings.HasSuffix(path, "/backup")
			forAdmins = forAdmins && (!strings.HasSuffix(path, "/gateways") || password == "")
			private := path == "/metrics" || (strings.HasPrefix(path, "/v1/") && path != "/v1/access")
			for token, allowed := range map[string]bool{
				"adm":   true,
				"cli":   !forAdmins,
				"wrong": !forAdmins && (!private || password == ""),
				"":      !forAdmins && (!private || password == ""),
			} {
				a := r.do(route.method+" "+fill.Replace(path), "Authorization: Bearer "+token)
				calls := r.ops.drain()
				if (a.status != 401) != allowed || (!allowed && (calls != "" || a.header.Get("WWW-Authenticate") == "")) {
					t.Errorf("password %q, token %q: %s %s gave %d and called %q", password, token, route.method, path, a.status, calls)
				}
			}
		}
		r.expect("GET /v1/access", 200, `{"read":true,"change":false}`, "Authorization: bearer cli")
		r.expect("GET /v1/groups", 200, "", "Authorization: Bearer adm", "Host: regent.example")
	}
}

func TestOtherSitesAreKeptFromANodeWithoutASecret(t *testing.T) {
	r := newRig(t)
	const pause = "POST /v1/groups/cache/pause"
	r.expect(pause, 403, "another origin", "Origin: http://site.example")
	r.expect(pause, 403, "another origin", "Origin: http://127.0.0.1:8080")
	r.expect(pause, 403, "another origin", "Origin: null")
	r.expect(pause, 403, "another origin", "Sec-Fetch-Site: same-site")
	r.expect(pause, 403, "site.example", "Host: site.example:27379", "Origin: http://site.example:27379", "Sec-Fetch-Site: same-origin")
	r.expect("GET /v1/cluster/backup", 403, "", "Host: localhost.site.example")
	if calls := r.ops.drain(); calls != "" {
		t.Errorf("called %s", calls)
	}
	r.expect(pause, 200, "", "Origin: http://127.0.0.1:27379")
	r.published.SetCluster(api.Cluster{Nodes: []api.Node{{HTTPAddr: "laptop:27379"}}})
	for _, host := range []string{"localhost:1", "[::1]:1", "[::1]", "Laptop:27379"} {
		r.expect(pause, 200, "", "Host: "+host)
	}
}

func TestSlowClientsAreDropped(t *testing.T) {
	for sent, limit := range map[string]time.Duration{
		"":                      headerTimeout,
		"GET /healthz HTTP/1.1": headerTimeout,
		"PUT /v1/groups/g HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{": requestTimeout,
		"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n":                           idleTimeout,
	} {
		synctest.Test(t, func(t *testing.T) {
			conn := newRig(t).pipes.dial()
			_ = conn.SetDeadline(time.Now().Add(limit + time.Second))
			_, _ = io.WriteString(conn, sent)
			if _, err := io.ReadAll(conn); err != nil {
				t.Errorf("after %q the connection is still open: %v", sent, err)
			}
		})
	}
}

func TestConnectionCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(o *Options) { o.MaxClients = 2 })
		r.pipes.dial()
		r.expect("GET /v1/groups", 200, "")
		synctest.Wait()
		r.pipes.dial()
		r.expect("GET /v1/groups", 503, "limit of 2")
		r.expect("GET /healthz", 200, "")
		synctest.Wait()
		for range spareClients {
			r.pipes.dial()
		}
		if a := r.do("GET /healthz"); a.status != 0 {
			t.Errorf("a connection beyond the spare ones got %d", a.status)
		}
		time.Sleep(headerTimeout + time.Second)
		r.expect("GET /v1/groups", 200, "")
	})
}

package httpapi

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"regent/coordinator/api"
)

type privilege int

const (
	anyone privilege = iota
	reader
	// gateway is reader, except that it is never open to all on a node that has a secret.
	gateway
	admin
)

func (s *server) authorize(c *call, needs privilege) error {
	if needs == anyone {
		return nil
	}
	if !s.Guard.NeedsAdmin() {
		return s.refuseOtherSites(c.r)
	}
	token := bearerToken(c.r)
	wanted := "the client password or the admin token"
	allowed := s.Guard.IsReader
	if needs == admin || needs == gateway && !s.Guard.NeedsPassword() {
		wanted, allowed = "the admin token", s.Guard.IsAdmin
	}
	switch {
	case allowed(token):
		return nil
	case token == "":
		return api.Errorf(api.CodeUnauthorized, "this request needs %s; send it as \"Authorization: Bearer TOKEN\", or set REGENT_TOKEN for the regent command", wanted)
	}
	return api.Errorf(api.CodeUnauthorized, "the token is not %s of this node", wanted)
}

func bearerToken(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

// refuseOtherSites protects a node that has no secret from pages open in a browser on its machine. A
// page can send a request across origins, or point its own host name at loopback and pass as this one.
func (s *server) refuseOtherSites(r *http.Request) error {
	if host := hostOf(r.Host); !s.isOwnHost(host) {
		return api.Errorf(api.CodeForbidden, "a node without a secret does not answer to the name %q; use localhost or its IP address, or give it a secret", host)
	}
	if s.origins.Check(r) != nil {
		return api.Errorf(api.CodeForbidden, "a web page of another origin may not change anything; use the page that this node serves")
	}
	return nil
}

func (s *server) isOwnHost(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil || host == "" || host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	return slices.ContainsFunc(s.View.Cluster().Nodes, func(n api.Node) bool { return hostOf(n.HTTPAddr) == host })
}

func hostOf(addr string) string {
	if host, _, err := net.SplitHostPort(addr); err == nil {
		addr = host
	}
	return strings.ToLower(strings.Trim(addr, "[]."))
}

// access is what the bearer of a token may do.
type access struct {
	Read   bool `json:"read"`
	Change bool `json:"change"`
}

func (s *server) showAccess(c *call) error {
	token := bearerToken(c.r)
	return c.ok(access{Read: s.Guard.IsReader(token), Change: s.Guard.IsAdmin(token)})
}

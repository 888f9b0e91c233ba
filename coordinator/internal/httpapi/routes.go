package httpapi

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
)

// route is one operation. openapi.yaml describes the same set.
type route struct {
	method, path string
	needs        privilege
	// params are the query parameters that it takes.
	params []string
	// serve writes the reply, or returns an error before it has written anything.
	serve func(*call) error
}

const (
	groupPath    = "/v1/groups/{group}"
	instancePath = groupPath + "/instances/{instance}"
	restorePath  = "/v1/cluster/restore"
)

func (s *server) routes() []route {
	const get, post = http.MethodGet, http.MethodPost
	lookUp := func(more ...string) []string { return append(more, "consistent", "stale") }
	return []route{
		{get, groupPath + "/master", reader, lookUp("after", "wait"), s.master},
		{get, groupPath + "/replicas", reader, lookUp("max-lag", "all", "fallback"), s.replicas},
		{get, instancePath + "/is-master", reader, lookUp(), s.isMaster},
		{get, instancePath + "/is-readable", reader, lookUp("max-lag", "fallback"), s.isReadable},

		{get, "/v1/groups", reader, nil, s.listGroups},
		{get, groupPath, reader, nil, s.showGroup},
		{http.MethodPut, groupPath, admin, nil, s.addGroup},
		{http.MethodPatch, groupPath, admin, nil, s.setGroup},
		{http.MethodDelete, groupPath, admin, nil, s.removeGroup},
		{post, groupPath + "/pause", admin, nil, s.pauseGroup(true)},
		{post, groupPath + "/resume", admin, nil, s.pauseGroup(false)},
		{post, groupPath + "/failover", admin, nil, s.failover},
		{post, instancePath + "/forget", admin, nil, s.changeInstance("forget")},
		{post, instancePath + "/adopt", admin, nil, s.changeInstance("adopt")},
		{post, instancePath + "/drain", admin, nil, s.changeInstance("drain")},
		{post, instancePath + "/undrain", admin, nil, s.changeInstance("undrain")},

		{get, groupPath + "/history", reader, []string{"limit"}, s.history},
		{get, "/v1/history", reader, []string{"limit"}, s.history},
		{get, groupPath + "/doctor", admin, nil, s.doctor},
		{get, "/v1/doctor", admin, nil, s.doctor},
		{post, groupPath + "/verify", admin, nil, s.verify},
		{get, "/v1/events", reader, []string{"group", "follow", "after"}, s.events},

		{get, groupPath + "/route", reader, []string{"follow"}, s.showRoute},
		{post, groupPath + "/gateways", gateway, nil, s.reportGateway},
		{get, groupPath + "/gateways", reader, nil, s.listGateways},
		{get, "/v1/gateways", reader, nil, s.listGateways},

		{get, "/v1/cluster", reader, nil, s.showCluster},
		{http.MethodDelete, "/v1/cluster/nodes/{node}", admin, nil, s.removeNode},
		{post, "/v1/cluster/transfer", admin, nil, s.transfer},
		{get, "/v1/cluster/backup", admin, nil, s.backup},
		{post, restorePath, admin, nil, s.restore},

		{get, "/v1/access", anyone, nil, s.showAccess},
		{get, "/healthz", anyone, nil, s.healthz},
		{get, "/readyz", anyone, nil, s.readyz},
		{get, "/metrics", reader, nil, s.metrics},
		{get, "/openapi.yaml", anyone, nil, serveAsset},
		{get, "/", anyone, nil, serveAsset},
		{get, "/page/{file}", anyone, nil, serveAsset},
	}
}

// handler matches methods itself, because the mux's own refusals are not JSON.
func (s *server) handler() http.Handler {
	byPath := map[string][]route{}
	for _, r := range s.routes() {
		byPath[r.path] = append(byPath[r.path], r)
	}
	mux := http.NewServeMux()
	for path, routes := range byPath {
		if path == "/" {
			path = "/{$}"
		}
		mux.Handle(path, s.answer(func(c *call) error { return s.dispatch(c, routes) }))
	}
	mux.Handle("/", s.answer(noRoute))
	return mux
}

func noRoute(c *call) error {
	return api.Errorf(api.CodeNotFound, "there is no route %q; /openapi.yaml lists the routes", c.r.URL.Path)
}

func (s *server) answer(serve func(*call) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header["X-Content-Type-Options"] = []string{"nosniff"}
		header["Cache-Control"] = []string{"no-store"}
		c := newCall(w, r)
		if c.unread = r.ContentLength != 0; c.surplus() {
			header.Set("Connection", "close")
		}
		defer c.client.Hold(admission.Input, 0)
		defer c.client.Hold(admission.Source, 0)
		if err := serve(c); err != nil {
			c.fail(err)
		}
	}
}

func (s *server) dispatch(c *call, routes []route) error {
	method := c.r.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	i := slices.IndexFunc(routes, func(r route) bool { return r.method == method })
	if i < 0 {
		refuseMethod(c, routes)
		return nil
	}
	r := routes[i]
	operator := s.Guard.NeedsAdmin() && s.Guard.IsAdmin(bearerToken(c.r))
	if r.needs != anyone && c.surplus() && !operator {
		return api.Errorf(api.CodeUnavailable, "this node has reached its limit of %d HTTP connections; ask another node, or raise max-clients", s.Clients.MaxClients())
	}
	if err := s.authorize(c, r.needs); err != nil {
		return err
	}
	if operator || r.needs == admin {
		c.client.Enter(admission.Operating)
	}
	if err := c.readBody(r); err != nil {
		return err
	}
	if strings.HasPrefix(r.path, "/v1/") {
		if err := c.readQuery(r.params); err != nil {
			return err
		}
	}
	if r.needs == admin && method != http.MethodGet {
		s.Logger.Info("operator request", "method", method, "path", c.r.URL.EscapedPath(), "client", c.r.RemoteAddr)
	}
	return r.serve(c)
}

func (c *call) surplus() bool { return c.client != nil && c.client.Surplus }

func refuseMethod(c *call, routes []route) {
	var methods []string
	for _, r := range routes {
		methods = append(methods, r.method)
	}
	allowed := strings.Join(methods, ", ")
	c.w.Header().Set("Allow", allowed)
	message := fmt.Sprintf("%q does not take %s; use %s", c.r.URL.Path, c.r.Method, allowed)
	_ = c.reply(http.StatusMethodNotAllowed, errorBody{&api.Error{Code: api.CodeInvalid, Message: message}})
}

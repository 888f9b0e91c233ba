package gateway

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const (
	maxHTTPClients = 64
	httpTimeout    = 10 * time.Second
)

// serveHTTP serves health and metrics, if they have a port, until the result is closed.
func (g *gateway) serveHTTP() (io.Closer, error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics{g}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", g.readyz)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	web := &http.Server{Handler: mux, ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, IdleTimeout: httpTimeout, MaxHeaderBytes: 16 << 10}
	if g.HTTP == "" {
		return web, nil
	}
	listener, err := net.Listen("tcp", g.HTTP)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for HTTP: %w; give --http another address", err)
	}
	go web.Serve(netutil.LimitListener(listener, maxHTTPClients)) //nolint:errcheck // It ends only by Close.
	return web, nil
}

func (g *gateway) readyz(w http.ResponseWriter, _ *http.Request) {
	var problems []string
	for group, p := range g.ports {
		if status := p.relay.Status(); !status.Ready {
			problems = append(problems, group.name+": "+status.Problem)
		} else if !group.follower.Registered() {
			problems = append(problems, group.name+": no node has registered this gateway yet")
		}
	}
	if len(problems) > 0 {
		http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

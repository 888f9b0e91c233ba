// Package frontends opens and runs the node's ways out to applications and operators: the HTTP port, the Sentinel
// port and the hooks.
package frontends

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/hooks"
	"regent/coordinator/internal/httpapi"
	"regent/coordinator/internal/sentinel"
	"regent/coordinator/internal/view"
	"regent/internal/inputfile"
)

// Config is the part of the node's settings that the front ends use. coordinator.Config documents them.
type Config struct {
	Name, Version                      string
	Bind                               string
	AlsoBind                           []string
	Port, HTTPPort, MaxClients         int
	Secret, AdminToken, ClientPassword guard.Secret
	HTTPTLS, SentinelTLS               TLS
	Hooks                              []hooks.Hook

	View *view.View
	Log  *slog.Logger
}

// TLS names a listener's certificate files.
type TLS struct {
	CertFile, KeyFile, ClientCAFile string
}

// Frontends are open, and serve from the call of Serve on.
type Frontends struct {
	config         Config
	guard          *guard.Guard
	hooks          *hooks.Runner
	http, sentinel net.Listener
	// These are nil for a port without TLS.
	httpTLS, sentinelTLS *tls.Config
	// shortSecret holds if the cluster secret that the node started with could be guessed.
	shortSecret bool
}

// Open does all that can fail, so that a node never joins its cluster only to exit.
func Open(c Config) (_ *Frontends, err error) {
	f := &Frontends{config: c, shortSecret: c.Secret.Short()}
	if f.guard, err = guard.New(cmp.Or(c.AdminToken, c.Secret), c.ClientPassword); err != nil {
		return nil, err
	}
	f.warnOfSecrets()
	if f.hooks, err = hooks.New(c.Hooks, c.View, c.Log); err != nil {
		return nil, err
	}
	if f.sentinelTLS, err = inputfile.ServerTLS(c.SentinelTLS.CertFile, c.SentinelTLS.KeyFile, c.SentinelTLS.ClientCAFile); err != nil {
		return nil, err
	}
	if f.httpTLS, err = inputfile.ServerTLS(c.HTTPTLS.CertFile, c.HTTPTLS.KeyFile, c.HTTPTLS.ClientCAFile); err != nil {
		return nil, err
	}
	if f.sentinel, err = f.listenOnAll(c.Port, "--port"); err != nil {
		return nil, err
	}
	if f.http, err = f.listenOnAll(c.HTTPPort, "--http-port"); err != nil {
		_ = f.sentinel.Close()
		return nil, err
	}
	return f, nil
}

// Close is for front ends that will not be served after all.
func (f *Frontends) Close() {
	_, _ = f.http.Close(), f.sentinel.Close()
}

// Serve returns when ctx has ended and the ports are closed. It calls fail if one of them stops before that.
func (f *Frontends) Serve(ctx context.Context, node view.Operations, metrics http.Handler, fail func(error)) {
	var running sync.WaitGroup
	defer running.Wait()
	serve := func(what string, run func() error) {
		running.Go(func() {
			if err := run(); err != nil && ctx.Err() == nil {
				fail(fmt.Errorf("serving %s: %w", what, err))
			}
		})
	}
	c := f.config
	ops, clients := selfAudit{node, f}, admission.NewPool(c.MaxClients, c.Log)
	clients.SetFiles(budgetFiles(c.View.Groups()).clients())
	running.Go(func() { f.shareFiles(ctx, clients) })
	serve("HTTP", func() error {
		return httpapi.Serve(ctx, f.http, httpapi.Options{
			View: c.View, Ops: ops, Guard: f.guard, Metrics: metrics, Clients: clients, TLS: f.httpTLS, Logger: c.Log,
		})
	})
	serve("the Sentinel port", func() error {
		return sentinel.Serve(ctx, f.sentinel, sentinel.Options{
			View: c.View, Ops: ops, Guard: f.guard, Hooks: f.hooks,
			Clients: clients, TLS: f.sentinelTLS, Version: c.Version, Logger: c.Log,
		})
	})
	running.Go(func() { f.hooks.Run(ctx) })
	c.Log.Info("serving", "node", c.Name, "sentinel", f.sentinel.Addr().String(), "http", f.http.Addr().String())
}

// selfAudit adds to the doctor's report what is wrong with the node that makes it.
type selfAudit struct {
	view.Operations
	frontends *Frontends
}

func (o selfAudit) Doctor(ctx context.Context, name string) (api.DoctorReport, error) {
	f := o.frontends
	report, err := o.Operations.Doctor(ctx, name)
	report.Findings = append(budgetFiles(f.config.View.Groups()).findings(f.config.Name), report.Findings...)
	report.Findings = append(report.Findings, f.shortSecrets()...)
	return report, err
}

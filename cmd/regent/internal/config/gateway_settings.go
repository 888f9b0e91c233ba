package config

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"regent/coordinator/api"
	"regent/gateway"
)

func gatewayText(key string, k kind, help string, field func(*Gateway) *string) setting[Gateway] {
	return setting[Gateway]{key, k, help, into(parseText, field)}
}

var gatewaySettings = []setting[Gateway]{
	{"listen", kindListeners, "offer a group's master at [HOST:]PORT; repeat it for other groups", into(listOf(parseListener), func(g *Gateway) *[]gateway.Listener { return &g.Listen })},
	{"listen-reads", kindListeners, "the same for its replicas", into(listOf(parseListener), func(g *Gateway) *[]gateway.Listener { return &g.ListenReads })},
	{"durable", kindSwitch, "hold each reply until min-acks replicas have what it shows", into(parseSwitch, func(g *Gateway) *bool { return &g.Durable })},
	{"name", kindText, "how status lists this gateway (default: the host name)", into(parseName, func(g *Gateway) *string { return &g.Name })},
	{"http", "ADDR", "[HOST:]PORT for /healthz, /readyz and /metrics (default: none)", into(parseListenAddr, func(g *Gateway) *string { return &g.HTTP })},
	{"doubt-after", kindDuration, "how long a write may be unanswered before it gets INDOUBT (default 1.5s)", into(parseWait, func(g *Gateway) *time.Duration { return &g.DoubtAfter })},
	{"max-wait", kindDuration, "how long a command may wait for a master before it gets NOTRUN (default 10s)", into(parseWait, func(g *Gateway) *time.Duration { return &g.MaxWait })},
	{"max-clients", kindNumber, "most connections to each listener (default 20000)", into(parseCount, func(g *Gateway) *int { return &g.MaxClients })},
	{"client-buffer", kindSize, "most bytes held for one client, each way (default 32mb)", into(parseBuffer, func(g *Gateway) *int64 { return &g.ClientBuffer })},
	{"total-buffer", kindSize, "the same for all clients together (default 256mb)", into(parseBuffer, func(g *Gateway) *int64 { return &g.TotalBuffer })},
	{"allow-unprotected", kindSwitch, "listen beyond loopback although Redis asks for no password", into(parseSwitch, func(g *Gateway) *bool { return &g.AllowUnprotected })},

	gatewayText("tls-cert-file", kindFile, "certificate that turns on TLS for clients", func(g *Gateway) *string { return &g.TLS.CertFile }),
	gatewayText("tls-key-file", kindFile, "its key", func(g *Gateway) *string { return &g.TLS.KeyFile }),
	gatewayText("tls-client-ca-file", kindFile, "CA whose certificate clients must present", func(g *Gateway) *string { return &g.TLS.CAFile }),

	gatewayText("redis-user", kindText, "Redis ACL user for the gateway's own commands", func(g *Gateway) *string { return &g.Redis.User }),
	gatewayText("redis-password", kindSecret, "", func(g *Gateway) *string { return &g.Redis.Password }),
	gatewayText("redis-password-file", kindFile, "its password (or REGENT_REDIS_PASSWORD)", func(g *Gateway) *string { return &g.Redis.PasswordFile }),
	{"redis-tls", kindSwitch, "speak TLS to Redis even if the nodes do not", into(parseSwitch, func(g *Gateway) *bool { return &g.Redis.TLS })},
	gatewayText("redis-tls-ca-file", kindFile, "CA that signed Redis's certificates (default: the system's)", func(g *Gateway) *string { return &g.Redis.TLSFiles.CAFile }),
	gatewayText("redis-tls-cert-file", kindFile, "client certificate to show to Redis", func(g *Gateway) *string { return &g.Redis.TLSFiles.CertFile }),
	gatewayText("redis-tls-key-file", kindFile, "its key", func(g *Gateway) *string { return &g.Redis.TLSFiles.KeyFile }),
	gatewayText("redis-tls-server-name", kindHost, "name to expect in Redis's certificates (default: each server's host)", func(g *Gateway) *string { return &g.Redis.ServerName }),

	{"addr", kindList, "the nodes' HTTP addresses (default " + DefaultAddr + ")", into(listOf(parseNodeAddr), func(g *Gateway) *[]string { return &g.Cluster.Addrs })},
	{"token", kindSecret, "", into(parseToken, func(g *Gateway) *string { return &g.Cluster.Token })},
	gatewayText("token-file", kindFile, "the nodes' client password or admin token (or REGENT_TOKEN)", func(g *Gateway) *string { return &g.tokenFile }),
	gatewayText("ca-file", kindFile, "CA of nodes that serve https", func(g *Gateway) *string { return &g.nodeTLS.CAFile }),
	gatewayText("cert-file", kindFile, "certificate to show to the nodes", func(g *Gateway) *string { return &g.nodeTLS.CertFile }),
	gatewayText("key-file", kindFile, "its key", func(g *Gateway) *string { return &g.nodeTLS.KeyFile }),
	{"timeout", kindDuration, "try the next node after this much silence (default 3s)", into(parseWait, func(g *Gateway) *time.Duration { return &g.Cluster.Timeout })},

	{"log-format", kindText, "text or json (default text)", into(parseLogFormat, func(g *Gateway) *string { return &g.LogFormat })},
	{"log-level", kindText, "debug, info, warn or error (default info)", into(parseLogLevel, func(g *Gateway) *slog.Level { return &g.LogLevel })},
}

// parseListener splits at the last equals sign, for a group's name may have one.
func parseListener(text string) (gateway.Listener, error) {
	i := strings.LastIndex(text, "=")
	if i <= 0 {
		return gateway.Listener{}, errors.New("a group is missing; give GROUP=[HOST:]PORT with no spaces, such as cache=6380")
	}
	addr, err := parseListenAddr(text[i+1:])
	return gateway.Listener{Group: text[:i], Addr: addr}, err
}

// parseListenAddr refuses :PORT, which means every address to some and loopback to others.
func parseListenAddr(text string) (string, error) {
	full := text
	if !strings.Contains(text, ":") {
		full = "127.0.0.1:" + strings.TrimSpace(text)
	}
	addr, err := ParseAddr(full)
	if err != nil {
		return "", notAnAddress(text, "a port from 1 to 65535 for loopback, or HOST:PORT, such as 0.0.0.0:6380 for every address")
	}
	return addr, nil
}

func parseNodeAddr(text string) (string, error) {
	_, err := api.NewClient(api.ClientConfig{Addrs: []string{text}})
	return text, err
}

// parseWait and parseBuffer refuse 0, which the gateway would take for its default and not for no limit.
func parseWait(text string) (time.Duration, error) {
	d, err := parseDuration(text)
	if err == nil && d <= 0 {
		err = fmt.Errorf("%s is no time; give more, or leave it out for the default", d)
	}
	return time.Duration(d), err
}

func parseBuffer(text string) (int64, error) {
	if n, err := parseSize(text); err == nil && n > 0 {
		return n, nil
	}
	return 0, fmt.Errorf("%.40q is not a buffer's size; give one such as 64mb", text)
}

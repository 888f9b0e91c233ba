package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"time"

	"regent/gateway/internal/wire"
	"regent/internal/address"
	"regent/internal/inputfile"
)

const (
	// dialLimit is short because a fresh try finds a network that has healed sooner than the system's own retries do.
	dialLimit = time.Second
	// deadAfter is how long the network may be silent before the gateway's own connections are made afresh.
	deadAfter = 3 * time.Second
)

// redisAccess is how the gateway reaches the servers.
type redisAccess struct {
	Redis
	secure *inputfile.Reloading[*tls.Config]
}

func newRedisAccess(r Redis) (*redisAccess, error) {
	a := &redisAccess{Redis: r}
	if _, err := a.login(); err != nil {
		return nil, err
	}
	var err error
	files := r.TLSFiles
	a.secure, err = inputfile.NewReloading(cmp.Or(files.CertFile, files.CAFile), func() (*tls.Config, error) {
		return inputfile.ClientTLS(files.CAFile, files.CertFile, files.KeyFile)
	})
	return a, err
}

func (a *redisAccess) login() ([]string, error) {
	password := a.Password
	if a.PasswordFile != "" {
		var err error
		if password, err = inputfile.Password(a.PasswordFile); err != nil {
			return nil, fmt.Errorf("reading the Redis password: %w", err)
		}
	}
	switch {
	case a.User != "":
		return []string{"AUTH", a.User, password}, nil
	case password != "":
		return []string{"AUTH", password}, nil
	}
	return nil, nil
}

func (a *redisAccess) dial(ctx context.Context, addr string, secure, watchful bool) (net.Conn, error) {
	dialer := net.Dialer{Timeout: dialLimit}
	if watchful {
		dialer.Control = wire.GiveUpAfter(deadAfter)
	}
	conn, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil || !secure && !a.TLS {
		return conn, err
	}
	config := cmp.Or(a.secure.Get().Clone(), &tls.Config{MinVersion: tls.VersionTLS12})
	config.ServerName = cmp.Or(a.ServerName, address.Host(addr))
	ctx, cancel := context.WithTimeout(ctx, handshakeLimit)
	defer cancel()
	client := tls.Client(conn, config)
	if err := client.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, fmt.Errorf("%w; check the redis-tls settings", err)
	}
	return client, nil
}

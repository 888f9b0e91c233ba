// Package redislink is how a node talks to Redis: dialling, probing, fencing and changing roles.
package redislink

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"regent/raftstore"
)

// errLocal marks a failure to read this node's own files, which says nothing about the server.
var errLocal = errors.New("this node's Redis settings cannot be used")

// Client returns a pooled client for reading from a server: RESP2, no retries, and the group's renamed
// commands applied. Role changes never travel on one.
func Client(addr string, access raftstore.Access, db int, timeout time.Duration) *redis.Client {
	opts := options(addr, access, timeout)
	opts.DB = db
	opts.PoolSize = 4
	opts.Dialer = func(ctx context.Context, _, addr string) (net.Conn, error) { return dial(ctx, addr, access) }
	client := redis.NewClient(opts)
	if len(access.Renames) > 0 {
		client.AddHook(renamer(access.Renames))
	}
	return client
}

// options turns off everything in go-redis that would repeat a command or hide a failure.
func options(addr string, access raftstore.Access, timeout time.Duration) *redis.Options {
	return &redis.Options{
		Addr: addr,
		CredentialsProviderContext: func(context.Context) (string, string, error) {
			secret, err := password(access)
			return access.User, secret, err
		},
		Protocol:                 2,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		MaxRetries:               -1,
		DialerRetries:            1,
		ContextTimeoutEnabled:    true,
		DialTimeout:              timeout,
		ReadTimeout:              timeout,
		WriteTimeout:             timeout,
	}
}

func password(access raftstore.Access) (string, error) {
	if access.PasswordFile == "" {
		return access.Password, nil
	}
	text, err := os.ReadFile(access.PasswordFile)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errLocal, err)
	}
	return strings.TrimRight(strings.TrimPrefix(string(text), "\ufeff"), "\r\n"), nil
}

// dial resolves the name and reads the certificates anew, so that both can change under a running node.
func dial(ctx context.Context, addr string, access raftstore.Access) (net.Conn, error) {
	if !access.TLS {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}
	config, err := tlsConfig(access)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errLocal, err)
	}
	return (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", addr)
}

func tlsConfig(access raftstore.Access) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: access.TLSServerName}
	if access.TLSCAFile != "" {
		pem, err := os.ReadFile(access.TLSCAFile)
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", access.TLSCAFile)
		}
	}
	if access.TLSCertFile != "" {
		pair, err := tls.LoadX509KeyPair(access.TLSCertFile, access.TLSKeyFile)
		if err != nil {
			return nil, fmt.Errorf("loading the client certificate %s: %w", access.TLSCertFile, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

package gateway

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"regent/internal/inputfile"
)

// load returns a configuration with the certificate, if there is one, and the CA, which is nil if there is none.
func (f TLSFiles) load() (config *tls.Config, pool *x509.CertPool, err error) {
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if f.CertFile != "" {
		pair, err := inputfile.KeyPair(f.CertFile, f.KeyFile)
		if err != nil {
			return config, nil, fmt.Errorf("loading a certificate: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if f.CAFile != "" {
		if pool, err = inputfile.CertPool(f.CAFile); err != nil {
			return config, nil, fmt.Errorf("reading a CA: %w", err)
		}
	}
	return config, pool, nil
}

// listenerTLS returns nil if clients are not to speak TLS.
func listenerTLS(files TLSFiles, log *slog.Logger) (*tls.Config, error) {
	if files.CertFile == "" {
		return nil, nil
	}
	current, err := newReloading(log, func() (*tls.Config, error) {
		config, pool, err := files.load()
		if config.ClientCAs = pool; pool != nil {
			config.ClientAuth = tls.RequireAndVerifyClientCert
		}
		return config, err
	})
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return current.get(), nil }}, err
}

// reloading is a value from files, which are read again at most once a second. While they are unusable it keeps what it had.
type reloading[T any] struct {
	load func() (T, error)
	log  *slog.Logger

	mu     sync.Mutex
	value  T
	loaded time.Time
	failed bool
}

func newReloading[T any](log *slog.Logger, load func() (T, error)) (*reloading[T], error) {
	value, err := load()
	return &reloading[T]{load: load, log: log, value: value, loaded: time.Now()}, err
}

func (r *reloading[T]) get() T {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.loaded) >= time.Second {
		value, err := r.load()
		if err == nil {
			r.value = value
		} else if !r.failed {
			r.log.Warn("keeping the certificates that were read before", "error", err)
		}
		r.loaded, r.failed = time.Now(), err != nil
	}
	return r.value
}

package inputfile

import (
	"crypto/tls"
	"errors"
	"fmt"
)

// ServerTLS returns a listener's configuration, or nil if no file is named. With clientCAFile, clients
// must present a certificate that it signed. New connections see replaced files; while those cannot be
// used, as between the writes of a certificate and its key, the last good ones stay in force.
func ServerTLS(certFile, keyFile, clientCAFile string) (*tls.Config, error) {
	switch {
	case certFile == "" && keyFile == "" && clientCAFile == "":
		return nil, nil
	case certFile == "" || keyFile == "":
		return nil, errors.New("TLS needs both a certificate file and a key file")
	}
	current, err := NewReloading(certFile, func() (*tls.Config, error) { return loadTLS(certFile, keyFile, clientCAFile) })
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS12,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return current.Get(), nil },
	}, nil
}

func loadTLS(certFile, keyFile, clientCAFile string) (*tls.Config, error) {
	pair, err := KeyPair(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{pair},
		// A resumed session would go on showing the client a certificate that has been replaced.
		SessionTicketsDisabled: true,
	}
	if clientCAFile == "" {
		return config, nil
	}
	config.ClientAuth = tls.RequireAndVerifyClientCert
	if config.ClientCAs, err = CertPool(clientCAFile); err != nil {
		return nil, fmt.Errorf("loading the client CA: %w", err)
	}
	return config, nil
}

// ClientTLS reads the files for TLS to a server. With none, it returns nil.
func ClientTLS(ca, cert, key string) (*tls.Config, error) {
	if ca+cert+key == "" {
		return nil, nil
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if ca != "" {
		var err error
		if secure.RootCAs, err = CertPool(ca); err != nil {
			return nil, fmt.Errorf("reading the CA: %w", err)
		}
	}
	if cert != "" {
		pair, err := KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("loading the client certificate: %w", err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	return secure, nil
}

package lab

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// CA is a certificate authority that lasts for one test.
type CA struct {
	// File holds its certificate.
	File string

	t    testing.TB
	root tls.Certificate
}

// Certificate is valid for a server at localhost, 127.0.0.1 or ::1, and for a client.
type Certificate struct {
	CertFile, KeyFile string

	pair tls.Certificate
}

// NewCA makes an authority.
func NewCA(t testing.TB) *CA {
	t.Helper()
	ca := &CA{t: t}
	root := ca.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: "lab CA " + rand.Text()},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	})
	ca.File, ca.root = root.CertFile, root.pair
	return ca
}

// Issue makes a certificate with that common name.
func (ca *CA) Issue(name string) Certificate {
	ca.t.Helper()
	return ca.sign(&x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
}

// ClientConfig trusts the authority, and presents the certificates given.
func (ca *CA) ClientConfig(present ...Certificate) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(ca.root.Leaf)
	for _, c := range present {
		config.Certificates = append(config.Certificates, c.pair)
	}
	return config
}

func (ca *CA) sign(template *x509.Certificate) Certificate {
	ca.t.Helper()
	check := func(err error) {
		if err != nil {
			ca.t.Fatalf("making a certificate: %v", err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	parent, signer := ca.root.Leaf, ca.root.PrivateKey
	if parent == nil {
		parent, signer = template, key
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	dir := ca.t.TempDir()
	c := Certificate{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem")}
	Replace(ca.t, c.CertFile, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})))
	Replace(ca.t, c.KeyFile, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})))
	c.pair, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	check(err)
	return c
}

// Replace writes a file for its owner only, in one step, as a careful operator would. It returns path.
func Replace(t testing.TB, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path+".new", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(path+".new", path); err != nil {
		t.Fatal(err)
	}
	return path
}

// ReplaceWith is Replace with the contents of another file.
func ReplaceWith(t testing.TB, path, source string) {
	t.Helper()
	text, err := os.ReadFile(source)
	if err != nil {
		t.Fatal(err)
	}
	Replace(t, path, string(text))
}

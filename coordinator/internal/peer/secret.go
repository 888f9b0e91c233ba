package peer

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"net"
	"strings"
	"sync"
)

// errSecret is a handshake that failed because the two ends hold no secret in common.
var errSecret = errors.New("it has a different cluster secret: give every node the same --secret-file or REGENT_SECRET")

// stretching slows down the guessing of a weak secret from a public key. Changing it, or the salt,
// would cut a node off from those of earlier releases.
const (
	stretching = 4096
	salt       = "regent peer keys 1"
)

// keys is what a secret stands for. Each of its lines yields a TLS key and a gossip key. A node uses
// those of the first line and accepts them all, so that a secret can be rotated one node at a time.
type keys struct {
	tls    *tls.Config
	gossip [][]byte
}

// stretched has the result of stretch for each line. That is slow on purpose, and both Listen and SubKeys need it.
var stretched sync.Map

// stretch returns the bytes of the two keys for one line of a secret. The caller must not change them.
func stretch(line string) ([]byte, error) {
	if material, ok := stretched.Load(line); ok {
		return material.([]byte), nil
	}
	material, err := pbkdf2.Key(sha256.New, line, []byte(salt), stretching, 2*ed25519.SeedSize)
	if err == nil {
		stretched.Store(line, material)
	}
	return material, err
}

func deriveKeys(secret string) (keys, error) {
	var lines []string
	for line := range strings.Lines(secret) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		lines = []string{""} // Nodes without a secret take the same path, with keys that anyone can derive.
	}
	var k keys
	var signers []ed25519.PrivateKey
	for _, line := range lines {
		material, err := stretch(line)
		if err != nil {
			return keys{}, fmt.Errorf("derive keys from the secret: %w", err)
		}
		signers = append(signers, ed25519.NewKeyFromSeed(material[:ed25519.SeedSize]))
		k.gossip = append(k.gossip, material[ed25519.SeedSize:])
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	cert, err := x509.CreateCertificate(nil, template, template, signers[0].Public(), signers[0])
	if err != nil {
		return keys{}, fmt.Errorf("make the peer certificate: %w", err)
	}
	k.tls = &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: signers[0]}},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		CurvePreferences:       []tls.CurveID{tls.X25519},
		// The certificate only carries the key. TLS proves that the peer holds it, and this check that
		// it comes from the secret, so names, chains and dates play no part.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			for _, signer := range signers {
				if signer.Public().(ed25519.PublicKey).Equal(s.PeerCertificates[0].PublicKey) {
					return nil
				}
			}
			return errSecret
		},
	}
	return k, nil
}

// SubKeys returns a 32-byte key for each line of the secret, the one to use first. The keys of one purpose
// say nothing of those of another.
func SubKeys(secret, purpose string) ([][]byte, error) {
	k, err := deriveKeys(secret)
	if err != nil {
		return nil, err
	}
	subKeys := make([][]byte, len(k.gossip))
	for i, key := range k.gossip {
		if subKeys[i], err = hkdf.Expand(sha256.New, key, purpose, 32); err != nil {
			return nil, fmt.Errorf("derive keys from the secret: %w", err)
		}
	}
	return subKeys, nil
}

// wrongSecret reports whether either end turned down the other's key. The far end does so with a TLS
// alert, and two Regent nodes have no other cause for one.
func wrongSecret(err error) bool {
	var op *net.OpError
	return errors.Is(err, errSecret) || errors.As(err, &op) && op.Op == "remote error"
}

// Package guard decides who may read and who may change things, and keeps its secrets
// current while their files are replaced.
package guard

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"strings"

	"regent/internal/inputfile"
)

// Guard checks tokens. Any goroutine may use it.
type Guard struct {
	admin, client *inputfile.Reloading[keyring]
}

// New reads both secrets, either of which may be unset. With only a client password, changes need that
// password too.
func New(admin, client Secret) (*Guard, error) {
	var g Guard
	var err error
	if g.admin, err = loadKeyring(admin); err != nil {
		return nil, fmt.Errorf("admin token: %w", err)
	}
	if g.client, err = loadKeyring(client); err != nil {
		return nil, fmt.Errorf("client password: %w", err)
	}
	if g.admin == nil {
		g.admin = g.client
	}
	return &g, nil
}

// NeedsAdmin reports whether changes need a token.
func (g *Guard) NeedsAdmin() bool { return g.admin != nil }

// NeedsPassword reports whether reading needs a token.
func (g *Guard) NeedsPassword() bool { return g.client != nil }

// IsAdmin reports whether the bearer of token may change things. Anyone may if no secret is set.
func (g *Guard) IsAdmin(token string) bool {
	return g.admin == nil || g.admin.Get().holds(token)
}

// IsReader reports whether the bearer of token may read. Anyone may if no client password is set.
func (g *Guard) IsReader(token string) bool {
	if g.client == nil {
		return true
	}
	client, admin := g.client.Get().holds(token), g.admin.Get().holds(token)
	return client || admin
}

// keyring holds digests, so that a comparison takes the same time whatever a token's length.
type keyring [][sha256.Size]byte

// holds ignores the space around a token, as that around a secret is ignored.
func (k keyring) holds(token string) bool {
	digest := sha256.Sum256([]byte(strings.TrimSpace(token)))
	matches := 0
	for _, key := range k {
		matches |= subtle.ConstantTimeCompare(key[:], digest[:])
	}
	return matches == 1
}

// loadKeyring returns nil for a secret that is not set.
func loadKeyring(s Secret) (*inputfile.Reloading[keyring], error) {
	if s == (Secret{}) {
		return nil, nil
	}
	return inputfile.NewReloading(s.File, func() (keyring, error) {
		lines, err := s.Lines()
		keys := make(keyring, len(lines))
		for i, line := range lines {
			keys[i] = sha256.Sum256([]byte(line))
		}
		return keys, err
	})
}

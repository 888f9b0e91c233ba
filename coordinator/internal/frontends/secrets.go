package frontends

import (
	"fmt"

	"regent/coordinator/api"
	"regent/coordinator/internal/guard"
)

// shortSecrets returns the doctor's finding for each of this node's secrets that could be guessed. The
// tokens are read afresh, but the cluster secret is the one that the node started with.
func (f *Frontends) shortSecrets() (findings []api.Finding) {
	for _, s := range []struct {
		short      bool
		name, gain string
	}{
		{f.shortSecret, "cluster secret", "join the cluster, and read the Redis passwords"},
		{f.config.AdminToken.Short(), "admin token", "change any group, and read the Redis passwords"},
		{f.config.ClientPassword.Short(), "client password", "do all that an application may"},
	} {
		if s.short {
			findings = append(findings, api.Finding{
				Check: "short-secret", Severity: api.SeverityWarning,
				Message: fmt.Sprintf("the %s of node %s is short, with a line of under %d characters; whoever guesses it can %s",
					s.name, f.config.Name, guard.MinLength, s.gain),
				Fix: "openssl rand -hex 32  # and rotate to that; see docs/security.md",
			})
		}
	}
	return findings
}

func (f *Frontends) warnOfSecrets() {
	for _, finding := range f.shortSecrets() {
		f.config.Log.Warn(finding.Message, "fix", finding.Fix)
	}
	if f.config.Secret.Reinterpreted() {
		f.config.Log.Warn("the cluster secret begins with a comment or is not plain UTF-8; a node of an earlier release reads another secret from it, and cannot be a peer of this one",
			"fix", "if there are such nodes, see \"Upgrading with a comment in the secret\" in docs/security.md")
	}
}

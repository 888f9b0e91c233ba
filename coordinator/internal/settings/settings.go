// Package settings converts a group's settings between the form in the API and the form that is stored.
package settings

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/failover"
	"regent/raftstore"
)

// rewriteAuto is the default of rewrite-config, which is stored as "".
const rewriteAuto = "auto"

func set[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// Patch returns s with the settings that p gives.
func Patch(s failover.Settings, p api.SettingsPatch) failover.Settings {
	set(&s.DownAfter, (*time.Duration)(p.DownAfter))
	set(&s.Quorum, p.Quorum)
	set(&s.FailoverTimeout, (*time.Duration)(p.FailoverTimeout))
	set(&s.ParallelSyncs, p.ParallelSyncs)
	set(&s.FastFailover, p.FastFailover)
	set(&s.MinAcks, p.MinAcks)
	set(&s.MaxLag, (*time.Duration)(p.MaxLag))
	set(&s.MaxLagBytes, p.MaxLagBytes)
	if p.MaxLoss != nil {
		s.MaxLoss = storedLimit(time.Duration(*p.MaxLoss))
	}
	if p.MaxLossBytes != nil {
		s.MaxLossBytes = cmp.Or(storedLimit(int64(*p.MaxLossBytes)), failover.NoBytes)
	}
	if p.Stamp != nil {
		s.NoStamp = !*p.Stamp
	}
	if set(&s.RewriteConfig, p.RewriteConfig); s.RewriteConfig == rewriteAuto {
		s.RewriteConfig = ""
	}
	return s
}

func storedLimit[T ~int64](limit T) T {
	if limit == api.NoLimit {
		return failover.Off
	}
	return limit
}

func publicLimit[T ~int64](limit T) T {
	if limit == failover.Off {
		return api.NoLimit
	}
	return limit
}

// publicBounds returns max-loss and max-loss-bytes as they apply, with the defaults worked out.
func publicBounds(s failover.Settings) (api.DurationLimit, api.SizeLimit) {
	maxLoss, maxLossBytes := s.LossBounds()
	return api.DurationLimit(publicLimit(maxLoss)), api.SizeLimit(publicLimit(maxLossBytes))
}

// Public returns the settings as the API shows them, without the secrets.
func Public(s failover.Settings, a raftstore.Access) api.Settings {
	maxLoss, maxLossBytes := publicBounds(s)
	return api.Settings{
		DownAfter:       api.Duration(s.DownAfter),
		Quorum:          s.Quorum,
		FailoverTimeout: api.Duration(s.FailoverTimeout),
		ParallelSyncs:   s.ParallelSyncs,
		FastFailover:    s.FastFailover,
		MinAcks:         s.MinAcks,
		MaxLag:          api.Duration(s.MaxLag),
		MaxLagBytes:     s.MaxLagBytes,
		MaxLoss:         &maxLoss,
		MaxLossBytes:    &maxLossBytes,
		Stamp:           new(!s.NoStamp),
		RewriteConfig:   cmp.Or(s.RewriteConfig, rewriteAuto),
		User:            a.User,
		HasPassword:     a.Password != "" || a.PasswordFile != "",
		PasswordFile:    a.PasswordFile,
		TLS:             a.TLS,
		TLSCAFile:       a.TLSCAFile,
		TLSCertFile:     a.TLSCertFile,
		TLSKeyFile:      a.TLSKeyFile,
		TLSServerName:   a.TLSServerName,
		RenamedCommands: slices.Sorted(maps.Keys(a.Renames)),
	}
}

// Changes lists the settings that differ, under Sentinel's names where it has them, with their
// new values. Secrets are masked.
func Changes(old, current *raftstore.Group) (changes []string) {
	a, b := old.State.Settings, current.State.Settings
	x, y := old.Access, current.Access
	oldLoss, oldLossBytes := publicBounds(a)
	loss, lossBytes := publicBounds(b)
	add := func(name string, differs bool, value any) {
		if differs {
			changes = append(changes, fmt.Sprint(name, " ", value))
		}
	}
	add("down-after-milliseconds", a.DownAfter != b.DownAfter, b.DownAfter.Milliseconds())
	add("quorum", a.Quorum != b.Quorum, b.Quorum)
	add("failover-timeout", a.FailoverTimeout != b.FailoverTimeout, b.FailoverTimeout.Milliseconds())
	add("parallel-syncs", a.ParallelSyncs != b.ParallelSyncs, b.ParallelSyncs)
	add("fast-failover", a.FastFailover != b.FastFailover, b.FastFailover)
	add("min-acks", a.MinAcks != b.MinAcks, b.MinAcks)
	add("max-lag", a.MaxLag != b.MaxLag, b.MaxLag)
	add("max-lag-bytes", a.MaxLagBytes != b.MaxLagBytes, b.MaxLagBytes)
	add("max-loss", oldLoss != loss, loss)
	add("max-loss-bytes", oldLossBytes != lossBytes, lossBytes)
	add("stamp", a.NoStamp != b.NoStamp, !b.NoStamp)
	add("rewrite-config", a.RewriteConfig != b.RewriteConfig, cmp.Or(b.RewriteConfig, rewriteAuto))
	add("auth-user", x.User != y.User, y.User)
	add("auth-pass", x.Password != y.Password, "******")
	add("password-file", x.PasswordFile != y.PasswordFile, y.PasswordFile)
	add("tls", x.TLS != y.TLS, y.TLS)
	add("tls-ca-file", x.TLSCAFile != y.TLSCAFile, y.TLSCAFile)
	add("tls-cert-file", x.TLSCertFile != y.TLSCertFile, y.TLSCertFile)
	add("tls-key-file", x.TLSKeyFile != y.TLSKeyFile, y.TLSKeyFile)
	add("tls-server-name", x.TLSServerName != y.TLSServerName, y.TLSServerName)
	add("rename-command", !maps.Equal(x.Renames, y.Renames), "******")
	return changes
}

// PatchGroup returns a copy of g with other settings.
func PatchGroup(g *raftstore.Group, p api.SettingsPatch) *raftstore.Group {
	out := *g
	out.State.Settings, out.Access = Patch(g.State.Settings, p), patchAccess(g.Access, p)
	return &out
}

package coordinator

import (
	"maps"
	"slices"
	"strings"
	"time"

	"regent/coordinator/api"
	"regent/failover"
	"regent/raftstore"
)

func patch[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

func patchSettings(s failover.Settings, p api.SettingsPatch) failover.Settings {
	patch(&s.DownAfter, (*time.Duration)(p.DownAfter))
	patch(&s.Quorum, p.Quorum)
	patch(&s.FailoverTimeout, (*time.Duration)(p.FailoverTimeout))
	patch(&s.ParallelSyncs, p.ParallelSyncs)
	patch(&s.FastFailover, p.FastFailover)
	patch(&s.MinAcks, p.MinAcks)
	patch(&s.MaxLag, (*time.Duration)(p.MaxLag))
	patch(&s.MaxLagBytes, p.MaxLagBytes)
	return s
}

func patchAccess(a raftstore.Access, p api.SettingsPatch) raftstore.Access {
	if p.Password != nil && *p.Password != "" {
		a.PasswordFile = ""
	}
	if p.PasswordFile != nil && *p.PasswordFile != "" {
		a.Password = ""
	}
	patch(&a.User, p.User)
	patch(&a.Password, p.Password)
	patch(&a.PasswordFile, p.PasswordFile)
	patch(&a.TLS, p.TLS)
	patch(&a.TLSCAFile, p.TLSCAFile)
	patch(&a.TLSCertFile, p.TLSCertFile)
	patch(&a.TLSKeyFile, p.TLSKeyFile)
	patch(&a.TLSServerName, p.TLSServerName)

	renames := map[string]string{}
	maps.Copy(renames, a.Renames)
	for command, renamed := range p.RenameCommands {
		renames[strings.ToUpper(command)] = renamed
	}
	maps.DeleteFunc(renames, strings.EqualFold)
	a.Renames = nil
	if len(renames) > 0 {
		a.Renames = renames
	}
	return a
}

func publicSettings(s failover.Settings, a raftstore.Access) api.Settings {
	return api.Settings{
		DownAfter:       api.Duration(s.DownAfter),
		Quorum:          s.Quorum,
		FailoverTimeout: api.Duration(s.FailoverTimeout),
		ParallelSyncs:   s.ParallelSyncs,
		FastFailover:    s.FastFailover,
		MinAcks:         s.MinAcks,
		MaxLag:          api.Duration(s.MaxLag),
		MaxLagBytes:     s.MaxLagBytes,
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

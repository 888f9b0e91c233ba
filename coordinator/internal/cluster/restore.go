package cluster

import (
	"errors"
	"fmt"

	"regent/coordinator/api"
	"regent/failover"
	"regent/raftstore"
)

// planRestore holds the groups of a backup to the rules for a group that a user adds.
func (c *Cluster) planRestore(backup []byte) ([]raftstore.Update, error) {
	updates, err := c.store.PlanRestore(backup)
	if err != nil {
		return nil, err
	}
	for _, u := range updates {
		if err := checkRestored(u); err != nil {
			return nil, fmt.Errorf("nothing was restored, because of the backup's group %.128q: %w. A backup is gzipped JSON: "+
				"correct the group in a copy, and restore that", u.Name, err)
		}
	}
	return updates, nil
}

func checkRestored(u raftstore.Update) error {
	s, a := u.State.Settings, u.Access
	if (a.TLSCertFile == "") != (a.TLSKeyFile == "") {
		return errors.New("a client certificate needs both tls-cert-file and tls-key-file")
	}
	spec := api.GroupSpec{Addr: u.State.Master, SettingsPatch: api.SettingsPatch{
		DownAfter: new(api.Duration(s.DownAfter)), FailoverTimeout: new(api.Duration(s.FailoverTimeout)), MaxLag: new(api.Duration(s.MaxLag)),
		Quorum: &s.Quorum, ParallelSyncs: &s.ParallelSyncs, MinAcks: &s.MinAcks, MaxLagBytes: &s.MaxLagBytes,
		User: &a.User, Password: &a.Password, RenameCommands: a.Renames,
		TLSCAFile: &a.TLSCAFile, TLSCertFile: &a.TLSCertFile, TLSKeyFile: &a.TLSKeyFile, TLSServerName: &a.TLSServerName,
	}}
	maxLoss, maxLossBytes := s.LossBounds()
	if maxLoss != failover.Off {
		spec.MaxLoss = new(api.DurationLimit(maxLoss))
	}
	if maxLossBytes != failover.Off {
		spec.MaxLossBytes = new(api.SizeLimit(maxLossBytes))
	}
	// The stored form may have a password and a file, though one request may not.
	return errors.Join(spec.Validate(u.Name), api.SettingsPatch{PasswordFile: &a.PasswordFile}.Validate())
}

package coordinator

import (
	"context"

	"regent/coordinator/api"
	"regent/coordinator/internal/doctor"
	"regent/coordinator/internal/settings"
)

// AuditRedis audits one Redis server that Regent does not watch, from the calling process. It only
// reads. Of access it uses the user, password, TLS and renamed commands. Errors are *api.Error.
func AuditRedis(ctx context.Context, addr string, access api.SettingsPatch) (api.DoctorReport, error) {
	if err := (api.GroupSpec{Addr: addr, SettingsPatch: access}).Validate("audit"); err != nil {
		return api.DoctorReport{}, err
	}
	return doctor.AuditServer(ctx, addr, settings.NewAccess(access))
}

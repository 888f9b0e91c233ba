package doctor

import (
	"strings"
	"testing"

	"regent/raftstore"
	"regent/test/lab"
)

func needFunctions(t *testing.T) {
	if !lab.RedisAtLeast(7, 0) {
		t.Skip("functions came with Redis 7.0")
	}
}

func TestStampPermissions(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	for name, rule := range map[string]string{"by dry run": "-multi", "by a transaction": "-acl|dryrun"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := admitWithPassword(t, lab.Config("user regent on >"+password+" allchannels +@all "+rule))
			p.access.User = "regent"
			p.master.Do("ACL", "SETUSER", "regent", "-function|load")
			p.replica.Do("ACL", "SETUSER", "regent", "-@scripting")
			p.group.Instances[0].Cannot = map[string]string{"stamp": "NOPERM this user has no permissions to run the 'function|load' command"}
			report := p.audit()
			if len(report.Findings) != 2 {
				t.Errorf("want one finding for each server: %+v", report.Findings)
			}
			p.apply(finding(t, report, "no-stamp", warning, p.master.Addr, "may not run FUNCTION LOAD; without the stamp a server that returns"))
			p.apply(finding(t, report, "no-stamp", warning, p.replica.Addr, "may not run FUNCTION LOAD or FCALL_RO;"))
			p.isSound()
			for _, r := range []*lab.Redis{p.master, p.replica} {
				stats := r.Do("INFO", "commandstats").(string)
				for _, name := range []string{"function|load", "fcall_ro"} {
					if strings.Contains(stats, name+":") && !strings.Contains(stats, name+":calls=0,") {
						t.Errorf("the audit ran %s:\n%s", name, stats)
					}
				}
			}
		})
	}
}

func TestStampPermissionsThatCannotBeAsked(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	p := admitWithPassword(t, lab.Config("user regent on >"+password+" +info"))
	p.access.User = "regent"
	p.group.Instances[0].Cannot = map[string]string{"stamp": "NOPERM this user has no permissions to run the 'function|load' command"}
	report := p.audit()
	unchecked(t, report, "no-stamp", p.replica.Addr)
	if f := finding(t, report, "no-stamp", warning, p.master.Addr, "NOPERM"); !strings.Contains(f.Fix, "'+function|load' +fcall_ro") {
		t.Errorf("the fix is %q", f.Fix)
	}
}

func TestStampCommandsRenamed(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	p := admit(t, lab.Config("rename-command FUNCTION hidden-function", "rename-command FCALL_RO hidden-call"))
	p.access.Renames = map[string]string{"FCALL_RO": "hidden-call"}
	if f := finding(t, p.audit(), "no-stamp", warning, p.master.Addr, "has no FUNCTION LOAD under"); !strings.Contains(f.Fix, "--rename-commands-from") {
		t.Errorf("the fix is %q", f.Fix)
	}
	p.access.Renames["FUNCTION"] = "hidden-function"
	p.isSound()
}

func TestStampThatIsOffIsOneNote(t *testing.T) {
	t.Parallel()
	p := admit(t, lab.Config("user default on nopass ~* &* +@all -@scripting"))
	p.group.Settings.Stamp = new(false)
	report := p.audit()
	if f := finding(t, report, "no-stamp", note, "", "quarantine more often"); !strings.HasPrefix(f.Fix, "regent group set g --stamp=true") {
		t.Errorf("the fix is %q", f.Fix)
	}
	for _, f := range report.Findings {
		if f.Check == "no-stamp" && f.Instance != "" || f.Severity != note {
			t.Errorf("the stamp is off, and yet: %+v", f)
		}
	}

	report, err := AuditServer(t.Context(), p.master.Addr, raftstore.Access{})
	if err != nil {
		t.Fatal(err)
	}
	finding(t, report, "no-stamp", note, p.master.Addr, "without the stamp")
}

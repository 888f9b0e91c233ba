package settings

import (
	"maps"
	"reflect"
	"strings"

	"regent/coordinator/api"
	"regent/raftstore"
)

// NewAccess returns the way to reach a group's servers that p describes.
func NewAccess(p api.SettingsPatch) raftstore.Access { return patchAccess(raftstore.Access{}, p) }

func patchAccess(a raftstore.Access, p api.SettingsPatch) raftstore.Access {
	if p.Password != nil && *p.Password != "" {
		a.PasswordFile = ""
	}
	if p.PasswordFile != nil && *p.PasswordFile != "" {
		a.Password = ""
	}
	set(&a.User, p.User)
	set(&a.Password, p.Password)
	set(&a.PasswordFile, p.PasswordFile)
	set(&a.TLS, p.TLS)
	set(&a.TLSCAFile, p.TLSCAFile)
	set(&a.TLSCertFile, p.TLSCertFile)
	set(&a.TLSKeyFile, p.TLSKeyFile)
	set(&a.TLSServerName, p.TLSServerName)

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

// CheckAccess returns an *api.Error if the settings contradict each other.
func CheckAccess(a raftstore.Access) error {
	switch {
	case (a.TLSCertFile == "") != (a.TLSKeyFile == ""):
		return api.Errorf(api.CodeInvalid, "a client certificate needs both tls-cert-file and tls-key-file")
	case !a.TLS && a.TLSCAFile+a.TLSCertFile+a.TLSServerName != "":
		return api.Errorf(api.CodeInvalid, "the TLS files and server name have no effect while tls is off; turn it on, or clear them")
	}
	return nil
}

// SameAccess reports whether a connection made with a would do for b.
func SameAccess(a, b raftstore.Access) bool { return reflect.DeepEqual(a, b) }

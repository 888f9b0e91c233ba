package raftstore

import "regent/failover"

// Group is one group as the store holds it. A stored value is never modified.
type Group struct {
	State  failover.Group `json:"state"`
	Access Access         `json:"access"`
	// Records are the finished failovers, oldest first and bounded in number.
	Records []failover.Record `json:"records,omitempty"`
	// Version is the log index of the group's last update.
	Version uint64 `json:"version"`
}

// Access says how to reach a group's instances. Files are read on each node, at each dial.
type Access struct {
	User         string `json:"user,omitempty"`
	Password     string `json:"password,omitempty"`
	PasswordFile string `json:"password_file,omitempty"`

	TLS           bool   `json:"tls,omitempty"`
	TLSCAFile     string `json:"tls_ca_file,omitempty"`
	TLSCertFile   string `json:"tls_cert_file,omitempty"`
	TLSKeyFile    string `json:"tls_key_file,omitempty"`
	TLSServerName string `json:"tls_server_name,omitempty"`

	// Renames maps an upper-case command name to the name that the servers know it by.
	Renames map[string]string `json:"renames,omitempty"`
}

// Update changes one group, provided that nothing else has changed it since it was read.
type Update struct {
	Name string `json:"name"`
	// Version is the version that the group must have, or 0 if it must not exist.
	Version uint64 `json:"version"`
	// State replaces the group's state. Nil removes the group.
	State *failover.Group `json:"state,omitempty"`
	// Access, if set, replaces the group's access settings.
	Access *Access `json:"access,omitempty"`
	// Records are appended to the group's records.
	Records []failover.Record `json:"records,omitempty"`
	// Events are handed to each node as it applies the update, and are not kept.
	Events []failover.Event `json:"events,omitempty"`
}

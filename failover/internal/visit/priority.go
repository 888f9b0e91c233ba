package visit

// Priority says whose turn comes first on a node that has more to do than it can start at once. The lowest does.
type Priority int

const (
	// ProtectData is for what keeps a server from losing writes or from taking ones that will be lost.
	ProtectData Priority = iota
	// GiveMaster is for what gives a group, or its clients, a master.
	GiveMaster
	// Repoint is for bringing replicas under a master that serves, and for watching one whose link is in doubt.
	Repoint
	// Routine is for a group in which nothing is amiss.
	Routine
)

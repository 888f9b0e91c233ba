package api

// DoctorReport is the result of an audit.
type DoctorReport struct {
	Findings []Finding `json:"findings"`
	// Unchecked lists what the audit could not look at.
	Unchecked []Unchecked `json:"unchecked"`
}

// Finding is one thing that will go wrong.
type Finding struct {
	Check    string `json:"check"`
	Severity string `json:"severity"`
	Group    string `json:"group"`
	Instance string `json:"instance"`
	// Message says what will go wrong and gives the evidence.
	Message string `json:"message"`
	// Fix is the command that mends it.
	Fix string `json:"fix"`
}

// Unchecked is a check that could not be made.
type Unchecked struct {
	Check    string `json:"check"`
	Group    string `json:"group"`
	Instance string `json:"instance"`
	Reason   string `json:"reason"`
}

// UncheckedKeys is the Check, in a VerifyReport, for keys that changed too fast or are of a module's
// type. A healthy group can have them. Any other entry there is a problem.
const UncheckedKeys = "keys"

// VerifyRequest asks for a master's data to be compared with its replicas'.
type VerifyRequest struct {
	// Match limits the comparison to keys that fit a Redis glob.
	Match string `json:"match,omitempty"`
	// Sample, if positive, is the most keys to compare in each database.
	Sample int64 `json:"sample,omitempty"`
	// Rate is the limit in keys a second: 0 for the default, negative for none.
	Rate int `json:"rate,omitempty"`
	// TTLTolerance is how far expiry times may differ: 0 for the default.
	TTLTolerance Duration `json:"ttl_tolerance,omitempty"`
}

// VerifyProgress is how far a comparison has come, in keys.
type VerifyProgress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// VerifyReport is the result of a comparison.
type VerifyReport struct {
	Group    string   `json:"group"`
	Master   string   `json:"master"`
	Replicas []string `json:"replicas"`
	// Keys is how many of the master's keys were compared.
	Keys int64 `json:"keys"`
	// Differences is bounded; DifferenceCount counts them all.
	Differences     []Difference `json:"differences"`
	DifferenceCount int64        `json:"difference_count"`
	Counts          []KeyCount   `json:"counts"`
	// Unchecked lists the replicas and keys that could not be compared.
	Unchecked []Unchecked `json:"unchecked"`
	Elapsed   Duration    `json:"elapsed"`
}

// Difference is a key on which a replica and its master disagree.
type Difference struct {
	Instance string `json:"instance"`
	DB       int    `json:"db"`
	// Key has backslashes and bytes that are not printable text escaped, as \\ and \xHH.
	Key string `json:"key"`
	// Kind is missing, extra, type, value or ttl.
	Kind   string `json:"kind"`
	Detail string `json:"detail,omitempty"`
}

// KeyCount is the size of one database on one instance.
type KeyCount struct {
	Instance string `json:"instance"`
	DB       int    `json:"db"`
	Keys     int64  `json:"keys"`
}

package verify

import (
	"fmt"
	"time"
)

// partCount is the number of parts into which a suspect's content is divided, so that the parts that
// hold still can be compared while others change.
const partCount = 256

// value is the digest of one key on one server.
type value struct {
	kind string
	// torn means that the key was not of the expected type when it was read. Nothing else is then valid.
	torn bool
	// length counts bytes of a string, or elements.
	length int64
	pieces int
	sum    uint64
	parts  *[partCount]uint64
	// The key was read between sent and received, in Unix milliseconds on this machine's clock, and had
	// ttl milliseconds to live, or -1 for no expiry.
	sent, received, ttl int64
}

func (v *value) add(part, digest uint64) {
	v.sum += digest
	if v.parts != nil {
		v.parts[part%partCount] += digest
	}
}

// setExpiry takes a reply to PTTL, which also tells whether the key exists.
func (v *value) setExpiry(ttl, sent, received int64) {
	const absent, farthest = -2, 1 << 61
	v.sent, v.received, v.ttl = sent, received, min(ttl, farthest)
	if ttl == absent {
		v.kind = kindNone
	} else if v.kind == kindNone {
		v.torn = true
	}
}

// The values of api.Difference.Kind.
const (
	diffMissing = "missing"
	diffExtra   = "extra"
	diffType    = "type"
	diffValue   = "value"
	diffTTL     = "ttl"
)

// differ returns the kind of difference between a master's value and a replica's, or "".
func differ(master, replica *value, tolerance int64) string {
	switch {
	case !sameKind(master, replica, tolerance):
		return kindDifference(master, replica)
	case master.kind != replica.kind:
		return ""
	case master.sum != replica.sum:
		return diffValue
	case !sameExpiry(master, replica, tolerance):
		return diffTTL
	}
	return ""
}

func kindDifference(master, replica *value) string {
	switch kindNone {
	case replica.kind:
		return diffMissing
	case master.kind:
		return diffExtra
	}
	return diffType
}

// sameKind takes a key that is absent for the same as one that was due to expire by then.
func sameKind(a, b *value, tolerance int64) bool {
	if a.kind == kindNone {
		a, b = b, a
	}
	return a.kind == b.kind || b.kind == kindNone && a.ttl >= 0 && a.sent+a.ttl <= b.received+tolerance
}

func sameExpiry(a, b *value, tolerance int64) bool {
	if a.ttl < 0 || b.ttl < 0 {
		return a.ttl == b.ttl
	}
	return a.sent+a.ttl <= b.received+b.ttl+tolerance && b.sent+b.ttl <= a.received+a.ttl+tolerance
}

// describe says how two values differ, and gives away nothing of their content.
func describe(kind string, master, replica *value) string {
	switch {
	case kind == diffMissing:
		return master.describe() + " on the master"
	case kind == diffExtra:
		return replica.describe() + " on the replica"
	case kind == diffTTL:
		return master.describeExpiry() + " on the master, " + replica.describeExpiry() + " on the replica"
	case master.describe() == replica.describe():
		return master.describe() + " on both, with other content"
	}
	return master.describe() + " on the master, " + replica.describe() + " on the replica"
}

func (v *value) describe() string {
	if !readable(v.kind) {
		return v.kind
	}
	return fmt.Sprintf("%s of length %d", v.kind, v.length)
}

func (v *value) describeExpiry() string {
	const year = 365 * 24 * 3600 * 1000
	switch {
	case v.ttl < 0:
		return "no expiry"
	case v.ttl > 100*year:
		return fmt.Sprintf("expires in %d years", v.ttl/year)
	}
	return "expires in " + (time.Duration(v.ttl) * time.Millisecond).Round(100*time.Millisecond).String()
}

package verify

import (
	"fmt"
	"slices"
	"time"
)

// partCount is the number of parts into which a suspect's content is divided, so that the parts that
// hold still can be compared while others change.
const partCount = 256

// absent is what PTTL says of a key that does not exist, and HPEXPIRETIME of such a field.
const absent = -2

// value is the digest of one key on one server.
type value struct {
	kind string
	// torn means that the key was not of the expected type when it was read. Nothing else is then valid.
	torn bool
	// tooLarge means that the content could not be read in bounded memory, and is not compared.
	tooLarge bool
	// length counts bytes of a string, or elements.
	length int64
	pieces int
	sum    uint64
	parts  *[partCount]uint64
	// The key was read between sent and received, in Unix milliseconds on this machine's clock, and had
	// ttl milliseconds to live, or -1 for no expiry.
	sent, received, ttl int64
	// finished is when its last piece came.
	finished int64
	// expirySum digests the expiry times of a hash's fields, and soonest is the first of them on this machine's clock, or 0.
	expirySum uint64
	soonest   int64
}

// finish takes a key for absent if it may have expired while it was read, or is a hash with no field that lasts. A replica
// hides what has expired before its master deletes it, so that changes a key and not the offset.
func (v *value) finish(received int64) {
	v.finished = received
	if v.ttl >= 0 && v.sent+v.ttl <= received || v.kind == kindHash && v.length == 0 && !v.tooLarge {
		v.forgetContent()
		v.kind, v.ttl, v.received, v.tooLarge = kindNone, absent, received, false
	}
}

func (v *value) forgetContent() {
	v.length, v.sum, v.expirySum, v.soonest = 0, 0, 0, 0
	if v.parts != nil {
		clear(v.parts[:])
	}
}

// canCompare reports whether readings of one key can be compared: none is torn, and no field that one of them has taken in may
// have expired before another was finished.
func canCompare(tolerance int64, values ...*value) bool {
	for _, a := range values {
		if a.torn || a.soonest != 0 && slices.ContainsFunc(values, func(b *value) bool { return a.soonest <= b.finished+tolerance }) {
			return false
		}
	}
	return true
}

func (v *value) add(part, digest uint64) {
	v.sum += digest
	if v.parts != nil {
		v.parts[part%partCount] += digest
	}
}

// setExpiry takes a reply to PTTL, which also tells whether the key exists.
func (v *value) setExpiry(ttl, sent, received int64) {
	const farthest = 1 << 61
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
	case master.sum != replica.sum && readWhole(master, replica):
		return diffValue
	case !sameExpiry(master, replica, tolerance), master.expirySum != replica.expirySum && readWhole(master, replica):
		return diffTTL
	}
	return ""
}

func readWhole(a, b *value) bool { return !a.tooLarge && !b.tooLarge }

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
	case kind == diffTTL && master.expirySum != replica.expirySum && readWhole(master, replica):
		return master.describe() + " on both, with other expiry times of its fields"
	case kind == diffTTL:
		return master.describeExpiry() + " on the master, " + replica.describeExpiry() + " on the replica"
	case master.describe() == replica.describe():
		return master.describe() + " on both, with other content"
	}
	return master.describe() + " on the master, " + replica.describe() + " on the replica"
}

func (v *value) describe() string {
	if !readable(v.kind) || v.tooLarge {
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

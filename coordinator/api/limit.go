package api

import (
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"time"
)

// NoLimit is the DurationLimit or SizeLimit that travels as "off".
const NoLimit = math.MaxInt64

const off = "off"

// DurationLimit is a Duration that may be NoLimit.
type DurationLimit time.Duration

// MarshalText implements encoding.TextMarshaler.
func (d DurationLimit) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *DurationLimit) UnmarshalText(text []byte) error {
	if string(text) == off {
		*d = NoLimit
	} else if (*Duration)(d).UnmarshalText(text) != nil {
		return fmt.Errorf("%.40q is not a duration; give a number with a unit, such as 500ms or 10s, or off", text)
	}
	return nil
}

func (d DurationLimit) String() string {
	if d == NoLimit {
		return off
	}
	return Duration(d).String()
}

// SizeLimit is a number of bytes that may be NoLimit.
type SizeLimit int64

// MarshalJSON implements json.Marshaler.
func (s SizeLimit) MarshalJSON() ([]byte, error) {
	if s == NoLimit {
		return json.Marshal(off)
	}
	return json.Marshal(int64(s))
}

// UnmarshalJSON implements json.Unmarshaler.
func (s *SizeLimit) UnmarshalJSON(data []byte) error {
	var word string
	if json.Unmarshal(data, &word) == nil && word == off {
		*s = NoLimit
	} else if json.Unmarshal(data, (*int64)(s)) != nil {
		return fmt.Errorf(`%.40s is not a size; give a whole number of bytes, or "off"`, data)
	}
	return nil
}

func (s SizeLimit) String() string {
	if s == NoLimit {
		return off
	}
	return strconv.FormatInt(int64(s), 10)
}

package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"regent/coordinator/api"
)

// kind says how a setting is written. Its text is the placeholder in help.
type kind string

const (
	kindText     kind = "TEXT"
	kindHost     kind = "HOST"
	kindNumber   kind = "N"
	kindSize     kind = "SIZE"
	kindDuration kind = "DURATION"
	kindSwitch   kind = "bool"
	kindList     kind = "LIST"
	kindFile     kind = "FILE"
	kindDir      kind = "DIR"
	// kindListeners is a list that YAML may also give as a mapping.
	kindListeners kind = "GROUP=ADDR"
	// kindSecret is never a flag, and never shown.
	kindSecret kind = "SECRET"
)

func (k kind) isPath() bool { return k == kindFile || k == kindDir }
func (k kind) isList() bool { return k == kindList || k == kindListeners }

// setting is one key of a T. The key is also its flag's name and, in capitals, its variable's.
type setting[T any] struct {
	key  string
	kind kind
	help string
	set  func(*T, string) error
}

// into makes a setter out of a parser and the field that takes its result.
func into[T, V any](parse func(string) (V, error), field func(*T) *V) func(*T, string) error {
	return func(target *T, text string) (err error) {
		*field(target), err = parse(text)
		return err
	}
}

// given adapts a parser to a field in which nil means "not given".
func given[V any](parse func(string) (V, error)) func(string) (*V, error) {
	return func(text string) (*V, error) {
		value, err := parse(text)
		return &value, err
	}
}

func keysOf[T any](settings []setting[T]) []string {
	keys := make([]string, len(settings))
	for i, s := range settings {
		keys[i] = s.key
	}
	return keys
}

// apply sets each entry on target. check, if not nil, is run after each, so that its error has a place.
func apply[T any](settings []setting[T], entries section, target *T, check func(*T) error) error {
	for _, s := range settings {
		e, ok := entries[s.key]
		if !ok {
			continue
		}
		if len(e.value) > maxValueBytes {
			return e.at.errorf("%s is over 64 KiB long; check that it holds only its own value", s.key)
		}
		if err := s.set(target, e.value); err != nil {
			if e.at.line == 0 {
				return e.at.errorf("%w", err)
			}
			return e.at.errorf("%s: %w", s.key, err)
		}
		if check != nil {
			if err := check(target); err != nil {
				return e.at.errorf("%w", err)
			}
		}
	}
	return nil
}

func parseText(text string) (string, error) { return text, nil }

func parseInt(text string) (int, error) {
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a whole number; give digits only", text)
	}
	return n, nil
}

func parseCount(text string) (int, error) {
	n, err := parseInt(text)
	if err == nil && n < 1 {
		return 0, fmt.Errorf("%d is too small; give 1 or more", n)
	}
	return n, err
}

func parsePort(text string) (int, error) {
	n, err := parseInt(text)
	if err != nil || n < 1 || n > math.MaxUint16 {
		return 0, fmt.Errorf("%.40q is not a port; give a number from 1 to 65535", text)
	}
	return n, nil
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither true nor false", text)
}

func parseDuration(text string) (d api.Duration, err error) {
	err = d.UnmarshalText([]byte(strings.TrimSpace(text)))
	return d, err
}

func isOff(text string) bool { return strings.EqualFold(strings.TrimSpace(text), "off") }

func parseDurationLimit(text string) (d api.DurationLimit, err error) {
	if isOff(text) {
		return api.NoLimit, nil
	}
	err = d.UnmarshalText([]byte(strings.TrimSpace(text)))
	return d, err
}

func parseElectionTimeout(text string) (time.Duration, error) {
	d, err := parseDuration(text)
	if err == nil && (time.Duration(d) < 20*time.Millisecond || time.Duration(d) > time.Minute) {
		err = fmt.Errorf("%s is out of range; give a value from 20ms to 1m", d)
	}
	return time.Duration(d), err
}

var sizePattern = regexp.MustCompile(`^(\d+) ?(?:([kmg])i?b|b)?$`)

// parseSize reads kb, mb and gb as powers of 1,024, as Redis does.
func parseSize(text string) (int64, error) {
	if isOff(text) {
		return 0, nil
	}
	if m := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text))); m != nil {
		shift := map[string]int{"k": 10, "m": 20, "g": 30}[m[2]]
		if n, err := strconv.ParseInt(m[1], 10, 64); err == nil && n <= math.MaxInt64>>shift {
			return n << shift, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a size; give bytes, a size such as 512kb or 16mb, or off", text)
}

// parseSizeLimit tells off from 0, which parseSize does not.
func parseSizeLimit(text string) (api.SizeLimit, error) {
	if isOff(text) {
		return api.NoLimit, nil
	}
	n, err := parseSize(text)
	return api.SizeLimit(n), err
}

func parseName(text string) (string, error) {
	if text == "" || len(text) > 128 || strings.ContainsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }) {
		return "", fmt.Errorf("%.40q cannot be a name; use up to 128 bytes of text without spaces", text)
	}
	return text, nil
}

var hostName = regexp.MustCompile(`^[\pL\d_][\pL\pM\d_.-]*$`)

func parseHost(text string) (string, error) {
	host := strings.TrimSpace(text)
	if ip := strings.TrimSuffix(strings.TrimPrefix(host, "["), "]"); isIP(ip) {
		return ip, nil
	}
	if !hostName.MatchString(host) || utf8.RuneCountInString(host) > 253 || strings.Trim(host, "0123456789.") == "" {
		return "", notAnAddress(text, "an IP address or a host name, without a port")
	}
	return host, nil
}

func isIP(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && (ip.Zone() == "" || hostName.MatchString(ip.Zone()))
}

// notAnAddress leaves out text that may be a URL with a password.
func notAnAddress(text, want string) error {
	if strings.Contains(text, "@") {
		return fmt.Errorf("an address cannot hold a user or a password; give %s", want)
	}
	return fmt.Errorf("%.80q is not an address; give %s", text, want)
}

// ParseAddr checks a HOST:PORT, and returns it in the form that Regent keeps.
func ParseAddr(text string) (string, error) {
	host, portText, err := net.SplitHostPort(strings.TrimSpace(text))
	_, hostErr := parseHost(host)
	port, portErr := parsePort(portText)
	if err != nil || hostErr != nil || portErr != nil {
		return "", notAnAddress(text, "HOST:PORT, such as 127.0.0.1:6379 or [::1]:6379")
	}
	return net.JoinHostPort(host, strconv.Itoa(port)), nil
}

// parsePeer leaves a host without a port as it is, for the peer port is not known yet.
func parsePeer(text string) (string, error) {
	if host, err := parseHost(text); err == nil {
		return host, nil
	}
	addr, err := ParseAddr(text)
	if err != nil {
		return "", notAnAddress(text, "HOST or HOST:PEER-PORT, with commas between nodes")
	}
	return addr, nil
}

// listOf parses the items between commas, and drops repeats.
func listOf[V comparable](parse func(string) (V, error)) func(string) ([]V, error) {
	return func(text string) ([]V, error) {
		var items []V
		for item := range strings.FieldsFuncSeq(text, separatesItems) {
			if len(items) == maxListItems {
				return nil, fmt.Errorf("the list has over %d items; shorten it", maxListItems)
			}
			item, err := parse(item)
			if err != nil {
				return nil, err
			}
			items = append(items, item)
		}
		return distinct(items), nil
	}
}

func separatesItems(r rune) bool { return r == ',' || unicode.IsSpace(r) }

func splitList(text string) []string { return strings.FieldsFunc(text, separatesItems) }

func distinct[V comparable](items []V) (kept []V) {
	seen := map[V]bool{}
	for _, item := range items {
		if !seen[item] {
			seen[item], kept = true, append(kept, item)
		}
	}
	return kept
}

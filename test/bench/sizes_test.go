//go:build bench

package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

const (
	// connectionsPerGroup are one from each node to each server, one more from each node to the master, and the
	// leader's for the stamp. A killed master frees more than the client and the new master take.
	connectionsPerGroup = 3*3 + 3 + 1
	// descriptorsPerGroup adds the listeners. The stand-in holds them all, and a node needs half as many.
	descriptorsPerGroup = connectionsPerGroup + 3
	// spare descriptors and ports are for the client, the logs and connections that are closing.
	spare = 500
	// mostGroups keeps the servers within the lab's 16,000 ports.
	mostGroups = 5000
)

// largestFleet returns the most groups, in hundreds, that the stand-in can serve here, and what sets that.
func largestFleet(t *testing.T) (groups int, reason string) {
	groups, reason = mostGroups, "the ports that the lab has for servers"
	limitTo := func(available, perGroup int, what string) {
		if fit := (available - spare) / perGroup / 100 * 100; fit < groups {
			groups, reason = fit, fmt.Sprintf("%s %s, at %d a group", number(float64(available)), what, perGroup)
		}
	}
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		t.Fatal(err)
	}
	limitTo(int(min(files.Cur, 1<<30)), descriptorsPerGroup, "descriptors")
	// Linux can use one port for several destinations, but searches longer for each as they fill up.
	first, last := 49152, 65535
	if text, err := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range"); err == nil {
		_, _ = fmt.Sscan(string(text), &first, &last)
	}
	limitTo(last-first+1, connectionsPerGroup, "ephemeral ports")
	return groups, reason
}

// fleetSizes reads -sizes. It leaves out max if that is no more than the size before it.
func fleetSizes(t *testing.T) (sizes []int) {
	largest, reason := largestFleet(t)
	for word := range strings.SplitSeq(*sizeList, ",") {
		size, err := strconv.Atoi(word)
		if word == "max" {
			if size, err = largest, nil; len(sizes) > 0 && size <= sizes[len(sizes)-1] {
				continue
			}
		}
		if err != nil || size < 1 || size > largest {
			t.Fatalf("-sizes has %q; give max, or a number from 1 to %d, which is set by %s", word, largest, reason)
		}
		sizes = append(sizes, size)
	}
	return sizes
}

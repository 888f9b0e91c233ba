//go:build chaos && linux

// Package chaos runs Regent and Redis in network namespaces under a seeded mix of faults.
// docs/testing.md gives the faults, the checks and the limits of what is checked.
package chaos

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"regent/test/lab"
)

const insideVariable = "CHAOS_INSIDE"

// TestMain starts the tests again in a new network namespace. It has no name and no link to the machine's
// network, and the kernel removes it and all that is in it when its last process ends.
func TestMain(m *testing.M) {
	if os.Getenv(insideVariable) != "" {
		os.Exit(m.Run())
	}
	err := fmt.Errorf("it makes network namespaces, so it needs root; try sudo env %q make chaos", "PATH=$PATH")
	if os.Geteuid() == 0 {
		err = enterNamespace()
	}
	fmt.Fprintln(os.Stderr, "chaos:", err)
	os.Exit(1)
}

// enterNamespace returns only if it fails.
func enterNamespace() error {
	// The build may have modules to download, which it cannot do inside.
	binary, err := lab.Build()
	if err != nil {
		return err
	}
	unshare, err := exec.LookPath("unshare")
	if err != nil {
		return err
	}
	os.Setenv(insideVariable, "1")
	os.Setenv("LAB_REGENT", binary)
	os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	return syscall.Exec(unshare, append([]string{"unshare", "--net", "--"}, os.Args...), os.Environ())
}

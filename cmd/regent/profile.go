//go:build bench

package main

import (
	"errors"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"syscall"
)

// This file is only in the binary that `make bench ARGS=-profile` builds. Such a node profiles itself from its start.
// At each SIGUSR1 it leaves heap.pprof and then cpu.pprof in $PROFILE_DIR, and begins the next CPU profile.
func init() {
	dir := os.Getenv("PROFILE_DIR")
	if dir == "" {
		return
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	go func() {
		for {
			if err := profileUntil(signals, dir); err != nil {
				log.Fatalf("profile: %v", err)
			}
		}
	}()
}

func profileUntil(signals <-chan os.Signal, dir string) error {
	cpu, err := os.Create(filepath.Join(dir, "cpu.partial"))
	if err != nil {
		return err
	}
	if err := pprof.StartCPUProfile(cpu); err != nil {
		return err
	}
	<-signals
	pprof.StopCPUProfile()
	heap, err := os.Create(filepath.Join(dir, "heap.pprof"))
	if err != nil {
		return err
	}
	return errors.Join(pprof.WriteHeapProfile(heap), heap.Close(), cpu.Close(), os.Rename(cpu.Name(), filepath.Join(dir, "cpu.pprof")))
}

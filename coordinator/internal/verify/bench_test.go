//go:build bench

package verify

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"regent/test/lab"
)

// BenchmarkVerify compares small strings with the rate limit off. The servers share the machine.
func BenchmarkVerify(b *testing.B) {
	for _, replicas := range []int{1, 2} {
		for _, keys := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprintf("replicas=%d/keys=%d", replicas, keys), func(b *testing.B) {
				g := lab.StartGroup(b, 0)
				g.Master.Do("DEBUG", "POPULATE", keys, "key", 32)
				for range replicas {
					g.AddReplica()
				}
				runtime.GC()
				peak := watchHeap()
				for b.Loop() {
					if report := mustRun(b, g, unlimited); report.Keys != int64(keys) || report.DifferenceCount != 0 || len(report.Replicas) != replicas {
						b.Fatalf("%+v", report)
					}
				}
				b.ReportMetric(float64(keys*b.N)/b.Elapsed().Seconds(), "keys/s")
				b.ReportMetric(float64(peak())/(1<<20), "peak-heap-MiB")
			})
		}
	}
}

// watchHeap samples the heap, garbage included, until the function that it returns is asked for the peak.
func watchHeap() func() uint64 {
	result := make(chan uint64)
	go func() {
		sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
		for peak := uint64(0); ; {
			metrics.Read(sample)
			peak = max(peak, sample[0].Value.Uint64())
			select {
			case result <- peak:
				return
			case <-time.After(5 * time.Millisecond):
			}
		}
	}()
	return func() uint64 { return <-result }
}

package inputfile

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestHungDiskDelaysOnlyTheFirstCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := make(chan string, 1)
		disk <- "first"
		r, _ := NewReloading("file", func() (string, error) { return <-disk, nil })
		time.Sleep(ReloadEvery)
		began := time.Now()
		if got := r.Get() + r.Get(); got != "firstfirst" || time.Since(began) != reloadPatience {
			t.Errorf("got %q after %s", got, time.Since(began))
		}
		disk <- "second"
		synctest.Wait()
		if got := *r.value.Load(); got != "second" {
			t.Errorf("once the disk answers the value is %q", got)
		}
	})
}

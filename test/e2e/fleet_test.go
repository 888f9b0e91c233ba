package e2e

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// The groups give way to each other, and every one must take up afterwards what it has put off.
func TestMastersThatCrashTogetherAreAllReplaced(t *testing.T) {
	t.Parallel()
	cluster := lab.StartCluster(t, 3)
	groups := map[string]*lab.Group{}
	for i := range 8 {
		name, g := fmt.Sprint("g", i), lab.StartGroup(t, 2)
		g.Master.Fill(100)
		g.CatchUp()
		cluster.AddGroup(name, g, api.SettingsPatch{DownAfter: lab.Duration(time.Hour)})
		groups[name] = g
	}
	for _, g := range groups {
		g.Master.Signal(syscall.SIGKILL)
	}
	for name, g := range groups {
		master := g.At(cluster.NewMaster(name, g.Master.Addr))
		g.Master.Restart()
		cluster.Healthy(name, 2)
		if master.Keys() != 100 {
			t.Errorf("%s has %d keys", name, master.Keys())
		}
	}
}

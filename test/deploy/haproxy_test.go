//go:build deploy

package deploy

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestHAProxyFollowsAFailover(t *testing.T) {
	t.Parallel()
	cluster, redis := lab.StartCluster(t, 3), lab.StartGroup(t, 2)
	cluster.AddGroup("mymaster", redis, api.SettingsPatch{})
	write, reads := lab.Addr(t), lab.Addr(t)
	moves := []string{"127.0.0.1:6380", write, "127.0.0.1:6381", reads, "6382", fmt.Sprint(lab.Port(t))}
	for i, server := range redis.All() {
		moves = append(moves, fmt.Sprintf("10.0.1.%d:6379", i+1), server.Addr, fmt.Sprintf("10.0.0.%d:27379", i+1), cluster.Nodes[i].HTTPAddr)
	}
	config := strings.NewReplacer(moves...).Replace(read(t, "haproxy.cfg"))
	for _, line := range regexp.MustCompile(`(?m)^\s*(server|bind) .*`).FindAllString(config, -1) {
		if fields := strings.Fields(line); !strings.HasPrefix(fields[len(fields)-1], "127.0.0.1:") {
			t.Fatalf("the test has not moved this to loopback: %s", line)
		}
	}
	lab.StartProcess(t, "haproxy", exec.Command("haproxy", "-db", "-f", lab.Replace(t, filepath.Join(t.TempDir(), "haproxy.cfg"), config)))

	// leadsTo opens enough connections to meet every server in use, and wants exactly these.
	leadsTo := func(port string, servers ...*lab.Redis) func() error {
		return func() error {
			var got, want []string
			for range 4 {
				client := lab.NewClient(t, port, "")
				defer client.Close()
				settings, err := client.ConfigGet(t.Context(), "port").Result()
				if err != nil {
					return err
				}
				got = append(got, settings["port"])
			}
			for _, server := range servers {
				want = append(want, fmt.Sprint(server.Port))
			}
			slices.Sort(got)
			if slices.Sort(want); !slices.Equal(slices.Compact(got), want) {
				return fmt.Errorf("it leads to %q, want %q", got, want)
			}
			return nil
		}
	}
	lab.Eventually(t, "writes on the master", leadsTo(write, redis.Master))
	lab.Eventually(t, "reads on the replicas", leadsTo(reads, redis.Replicas...))
	check(t, lab.NewClient(t, write, "").Set(t.Context(), "k", "v", 0).Err())
	redis.CatchUp()

	hung := cluster.Followers()[0]
	hung.Freeze()
	lab.Consistently(t, 2*time.Second, "writes while a coordinator hangs", leadsTo(write, redis.Master))

	redis.Master.Kill()
	master := redis.At(cluster.NewMaster("mymaster", redis.Master.Addr))
	replica := redis.Except(redis.Master, master)[0]
	lab.Eventually(t, "writes on the new master", leadsTo(write, master))
	lab.Eventually(t, "reads on the replica that is left", leadsTo(reads, replica))
	check(t, lab.NewClient(t, write, "").Append(t.Context(), "k", "w").Err())
	replica.CatchUp(master)
	if got := lab.NewClient(t, reads, "").Get(t.Context(), "k"); got.Val() != "vw" {
		t.Errorf("read %v, want vw", got)
	}

	replica.Kill()
	lab.Eventually(t, "reads to fall back to the master", leadsTo(reads, master))
	redis.Master.Start()
	lab.Consistently(t, time.Second, "writes to stay put when the old master returns", leadsTo(write, master))
	lab.Eventually(t, "reads on the old master", leadsTo(reads, redis.Master))
}

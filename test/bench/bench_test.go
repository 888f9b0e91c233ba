//go:build bench

// Package bench measures Regent beside real Sentinel. docs/performance.md gives the method.
package bench

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

var (
	partList = flag.String("parts", "crash,hang,vanish,manual,fleet,lookups,clients,loss,alone,gateway", "the parts to run; soak and gateway-soak are two more")
	runs     = flag.Int("runs", 7, "runs of each failover; the slower parts make at most 3")
	publish  = flag.Bool("publish", false, "write the results into docs/performance.md")

	fleetSize       = flag.Int("groups", 100, "groups in the fleet of real servers")
	sizeList        = flag.String("sizes", "100,1000,max", "the numbers of groups in alone; max is as many as the descriptors allow")
	profile         = flag.Bool("profile", false, "profile the nodes in alone")
	electionTimeout = flag.Duration("election-timeout", 0, "the nodes' election-timeout in alone, if not their default")
	clientCount     = flag.Int("clients", 5000, "clients that wait for a switch, and the gateway's many clients")
	soakTime        = flag.Duration("soak", 20*time.Minute, "length of each soak")
)

// downAfter is the same for both systems.
const downAfter = time.Second

// slowRuns is the number of runs in the parts whose set-up is slow.
func slowRuns() int { return min(*runs, 3) }

// A part measures something and returns rows for the table of its section.
type part struct {
	name, section string
	measure       func(*testing.T) []row
}

var parts = []part{
	{"crash", "failover", crashPart},
	{"hang", "failover", hangPart},
	{"vanish", "failover", vanishPart},
	{"manual", "failover", manualPart},
	{"fleet", "fleet", fleetPart},
	{"lookups", "lookups", lookupsPart},
	{"clients", "clients", clientsPart},
	{"loss", "loss", lossPart},
	{"alone", "alone", alonePart},
	{"gateway-speed", "gateway-speed", gatewaySpeedPart},
	{"gateway-gaps", "gateway-gaps", gatewayGapsPart},
	{"soak", "soak", soakPart},
	{"gateway-soak", "gateway-soak", gatewaySoakPart},
}

func TestBench(t *testing.T) {
	wanted := strings.Split(*partList, ",")
	if at := slices.Index(wanted, "gateway"); at >= 0 {
		wanted = slices.Replace(wanted, at, at+1, "gateway-speed", "gateway-gaps")
	}
	checkSettings(t, wanted)
	out := resultsDir(t)
	if err := os.RemoveAll(out); err != nil {
		t.Fatal(err)
	}
	// A failed fleet has thousands of logs.
	t.Setenv("LAB_TAIL", "0")
	t.Setenv("LAB_KEEP", filepath.Join(out, "logs"))
	if *profile {
		buildProfiled(t)
	}
	lab.Binary(t)

	r := newReport()
	for _, p := range parts {
		if !slices.Contains(wanted, p.name) {
			continue
		}
		fmt.Printf("Measuring %s\n", p.name)
		began := time.Now()
		var rows []row
		ok := t.Run(p.name, func(t *testing.T) { rows = p.measure(t) })
		r.add(p, rows, ok)
		fmt.Printf("%s(%s)\n\n", table(rows), time.Since(began).Round(time.Second))
	}

	fmt.Print(r.markdown())
	writeFile(t, filepath.Join(out, "results.md"), r.markdown())
	writeFile(t, filepath.Join(out, "performance.svg"), chart(r.rows()))
	fmt.Printf("These tables and the chart are in %s, with the logs of any run that broke.\n", out)
	if *publish {
		r.publish(t, filepath.Join(lab.Root(t), "docs"))
	}
}

func resultsDir(t *testing.T) string { return filepath.Join(lab.Root(t), "bin", "bench") }

func checkSettings(t *testing.T, wanted []string) {
	if lab.Race() {
		t.Fatal("the race detector would slow Regent and not Sentinel; run without -race")
	}
	if min(*runs, *fleetSize, *clientCount) < 1 {
		t.Fatal("-runs, -groups and -clients must be 1 or more")
	}
	if *profile && *publish {
		t.Fatal("profiling slows the nodes; publish from a run without -profile")
	}
	if slices.Contains(wanted, "alone") {
		fleetSizes(t)
	}
	var known []string
	for _, p := range parts {
		known = append(known, p.name)
	}
	for _, name := range wanted {
		if !slices.Contains(known, name) {
			t.Fatalf("there is no part %q; choose from %s", name, strings.Join(known, ","))
		}
	}
}

func writeFile(t *testing.T, path, text string) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

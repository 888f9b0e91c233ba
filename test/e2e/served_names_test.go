package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"regent/test/lab"
)

// servedNames lists what programs read from the nodes by name: JSON fields with their types, metrics with their
// labels, and the fields of Sentinel's replies.
func (w watched) servedNames() []string {
	w.t.Helper()
	names := map[string]bool{}
	addJSON := func(path, text string) {
		var value any
		if err := json.Unmarshal([]byte(text), &value); err != nil {
			w.t.Fatalf("%s: %v", path, err)
		}
		addJSONNames(names, path+" ", value)
	}
	for _, n := range w.Nodes {
		for _, path := range []string{
			"/v1/groups", "/v1/groups/cache", "/v1/groups/cache/master", "/v1/groups/cache/replicas?all=true",
			"/v1/groups/cache/history", "/v1/history", "/v1/cluster", "/v1/access",
		} {
			addJSON(path, w.page(n, path))
		}
		for line := range strings.Lines(w.page(n, "/v1/events?follow=false")) {
			if event, ok := strings.CutPrefix(line, "data:"); ok {
				addJSON("/v1/events", event)
			}
		}
		for _, series := range seriesPattern.FindAllStringSubmatch(w.page(n, "/metrics"), -1) {
			names["metric "+series[1]] = true
			for _, label := range labelPattern.FindAllStringSubmatch(series[2], -1) {
				names["metric "+series[1]+" "+label[1]] = true
			}
		}
		wire := lab.DialWire(w.t, n.SentinelAddr)
		for command, entries := range map[string][]lab.Reply{
			"master":    {wire.Do("SENTINEL master cache")},
			"masters":   wire.Do("SENTINEL masters").Items,
			"replicas":  wire.Do("SENTINEL replicas cache").Items,
			"sentinels": wire.Do("SENTINEL sentinels cache").Items,
		} {
			if len(entries) == 0 || len(entries[0].Fields()) == 0 {
				w.t.Fatalf("SENTINEL %s gives %v on %s", command, entries, n.Name)
			}
			for _, entry := range entries {
				for field := range entry.Fields() {
					names["SENTINEL "+command+" "+field] = true
				}
			}
		}
		wire.Close()
	}
	return slices.Sorted(maps.Keys(names))
}

var (
	seriesPattern = regexp.MustCompile(`(?m)^(\w+)(\{.*\})? `)
	labelPattern  = regexp.MustCompile(`[{,](\w+)="`)
)

func addJSONNames(names map[string]bool, path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			addJSONNames(names, path+"."+key, field)
		}
	case []any:
		names[path+"[]"] = true
		for _, item := range value {
			addJSONNames(names, path+"[]", item)
		}
	default:
		names[fmt.Sprintf("%s %T", path, value)] = true
	}
}

// page is the body of a GET that must succeed.
func (w watched) page(n *lab.Node, path string) (text string) {
	w.t.Helper()
	lab.Eventually(w.t, n.Name+" to serve "+path, func() error {
		resp, err := (&http.Client{Timeout: lab.Patience}).Get("http://" + n.HTTPAddr + path)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		if text = string(body); err == nil && resp.StatusCode != http.StatusOK {
			err = fmt.Errorf("%s: %s", resp.Status, text)
		}
		return err
	})
	return text
}

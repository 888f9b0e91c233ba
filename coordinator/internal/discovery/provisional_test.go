package discovery

import (
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
	"regent/coordinator/internal/watch"
)

// oneGroup is a fleet of at most one group.
type oneGroup struct {
	Fleet
	group *watch.Group
	live  bool
}

func (f *oneGroup) Group(string) *watch.Group { return f.group }
func (f *oneGroup) Live() bool                { return f.live }

func TestSubscribersHearWhenAMasterNamedFromTheFileIsReplaced(t *testing.T) {
	published, groups := view.New(false), &oneGroup{}
	d := &Discovery{config: Config{View: published, Fleet: groups}}
	var named string
	show := func(master string) {
		published.SetGroup(&view.Entry{Group: &api.Group{Name: "g", Master: master}, VouchedUntil: time.Now().Add(time.Hour)})
		named = d.tellProvisionalSwitch("g", named)
	}
	show("a:1")
	show("a:1")
	show("b:1")
	groups.group = new(watch.Group)
	show("replayed:1")
	groups.live = true
	show("c:1")
	show("told-by-the-group:1")

	var got []string
	events, _, _ := published.Events.After(0)
	for _, e := range events {
		got = append(got, e.Type+" "+e.Payload)
	}
	if want := []string{"+switch-master g a 1 b 1", "+switch-master g b 1 c 1"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

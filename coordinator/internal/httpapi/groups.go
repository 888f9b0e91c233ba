package httpapi

import (
	"math"
	"net/http"
	"slices"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

type groupList struct {
	Groups []*api.Group `json:"groups"`
}

type failoverList struct {
	Failovers []api.Failover `json:"failovers"`
}

// listGroups, like showGroup and history, answers without a leader: that is when an operator needs it.
func (s *server) listGroups(c *call) error {
	var groups []*api.Group
	for _, e := range s.View.Groups() {
		groups = append(groups, e.Group)
	}
	if !c.chargeForEntries(len(groups)) {
		return nil
	}
	return sendList(c, groupList{[]*api.Group{}}, groups)
}

func (s *server) showGroup(c *call) error { return s.replyWithGroup(c, http.StatusOK) }

func (s *server) replyWithGroup(c *call, status int) error {
	e := s.View.Group(c.group())
	if e == nil {
		return s.missing(c.group())
	}
	return c.reply(status, e.Group)
}

func (s *server) addGroup(c *call) error {
	var spec api.GroupSpec
	if err := c.decode(&spec); err != nil {
		return err
	}
	if spec.Addr == "" {
		return api.Errorf(api.CodeInvalid, `the body needs the address of any member, such as {"addr": "127.0.0.1:6379"}`)
	}
	if err := spec.Validate(c.group()); err != nil {
		return err
	}
	created, err := s.Ops.AddGroup(c.r.Context(), c.group(), spec)
	if err != nil {
		return err
	}
	if created {
		return s.replyWithGroup(c, http.StatusCreated)
	}
	return s.showGroup(c)
}

func (s *server) setGroup(c *call) error {
	var patch api.SettingsPatch
	if err := c.decode(&patch); err != nil {
		return err
	}
	if err := patch.Validate(); err != nil {
		return err
	}
	if err := s.Ops.SetGroup(c.r.Context(), c.group(), patch); err != nil {
		return err
	}
	return s.showGroup(c)
}

func (s *server) removeGroup(c *call) error {
	if err := s.Ops.RemoveGroup(c.r.Context(), c.group()); err != nil {
		return err
	}
	return c.noContent()
}

func (s *server) pauseGroup(paused bool) func(*call) error {
	return func(c *call) error {
		if err := s.Ops.PauseGroup(c.r.Context(), c.group(), paused); err != nil {
			return err
		}
		return s.showGroup(c)
	}
}

func (s *server) changeInstance(verb string) func(*call) error {
	return func(c *call) error {
		if err := s.Ops.ChangeInstance(c.r.Context(), c.group(), c.r.PathValue("instance"), verb); err != nil {
			return err
		}
		return s.showGroup(c)
	}
}

func (s *server) failover(c *call) error {
	var req api.FailoverRequest
	if err := c.decode(&req); err != nil {
		return err
	}
	result, err := s.Ops.Failover(c.r.Context(), c.group(), req)
	if err != nil {
		return err
	}
	return c.ok(result)
}

func (s *server) history(c *call) error {
	limit := c.number("limit", math.MaxUint64)
	if c.badParam != nil {
		return c.badParam
	}
	var entries []*view.Entry
	if name := c.group(); name == "" {
		entries = s.View.Groups()
	} else if e := s.View.Group(name); e != nil {
		entries = append(entries, e)
	} else {
		return s.missing(name)
	}
	if !c.chargeForEntries(len(entries)) {
		return nil
	}
	var all []*api.Failover
	for _, e := range entries {
		for i := range e.History {
			all = append(all, &e.History[i])
		}
	}
	// One group's own order is exact; times come from the clocks of whichever nodes led.
	if len(entries) > 1 {
		slices.SortStableFunc(all, func(a, b *api.Failover) int { return b.Started.Compare(a.Started) })
	}
	return sendList(c, failoverList{[]api.Failover{}}, all[:min(limit, uint64(len(all)))])
}

package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
)

// keepAliveEvery is shorter than the idle time-outs of common proxies.
const keepAliveEvery = 15 * time.Second

func (s *server) events(c *call) error {
	group, follow := c.query.Get("group"), c.flag("follow", true)
	var place uint64
	if follow {
		place = s.View.Events.Last()
	}
	place = c.number("after", place)
	// A browser that reconnects repeats its first URL, so the header is the newer of the two.
	if id := c.r.Header.Get("Last-Event-ID"); id != "" {
		var err error
		if place, err = strconv.ParseUint(id, 10, 64); err != nil {
			return api.Errorf(api.CodeInvalid, "Last-Event-ID is %q; give the id of an event", id)
		}
	}
	if c.badParam != nil {
		return c.badParam
	}
	if group != "" && s.View.Group(group) == nil {
		return s.missing(group)
	}
	c.w.Header().Set("Content-Type", "text/event-stream")
	c.w.Header().Set("X-Accel-Buffering", "no")
	if c.push(nil) == nil {
		s.streamEvents(c, group, place, follow && c.r.Method != http.MethodHead)
	}
	return nil
}

func (s *server) streamEvents(c *call, group string, place uint64, follow bool) {
	ctx := c.r.Context()
	if follow {
		c.client.Enter(admission.Listening)
	}
	pass := func() {}
	keepAlive := time.Now().Add(keepAliveEvery)
	for {
		events, more, missed := s.View.Events.After(place)
		var err error
		if missed && place != 0 {
			err = c.push(appendEvent(nil, api.Event{ID: place, Time: time.Now(), Type: "events-lost", Group: group,
				Message: "some events are no longer retained; read the groups afresh"}))
		}
		if len(events) > 0 && err == nil {
			place = events[len(events)-1].ID
			err = pushEvents(c, events, group)
		}
		if time.Until(keepAlive) <= 0 && err == nil {
			keepAlive = time.Now().Add(keepAliveEvery)
			err = c.push([]byte(": keep-alive\n\n"))
		}
		pass()
		if err != nil || !follow || ctx.Err() != nil {
			return
		}
		pass = s.queues.wait(ctx, more, nil, time.After(time.Until(keepAlive)))
	}
}

// pushEvents writes in small batches, so that a reader far behind costs little memory.
func pushEvents(c *call, events []api.Event, group string) error {
	var batch []byte
	for i, e := range events {
		if group == "" || e.Group == group {
			batch = appendEvent(batch, e)
		}
		if len(batch) >= batchBytes || (i == len(events)-1 && len(batch) > 0) {
			if err := c.push(batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	return nil
}

func appendEvent(to []byte, e api.Event) []byte {
	text, _ := json.Marshal(e)
	return fmt.Appendf(to, "id: %d\ndata: %s\n\n", e.ID, text)
}

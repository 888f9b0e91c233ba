package httpapi

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
)

func TestEventsResume(t *testing.T) {
	r := newRig(t)
	r.published.Events.Publish(api.Event{Type: "one", Group: "cache"})
	first := r.published.Events.Last()
	r.published.Events.Publish(api.Event{Type: "two", Group: "other"}, api.Event{Type: "three", Group: "cache", Message: "x\n\ndata: y"})
	const past = "GET /v1/events?follow=false"
	for _, c := range []struct {
		answer
		events int
	}{
		{r.expect(past, 200, fmt.Sprintf("id: %d\ndata: {\"id\":%[1]d,", first)), 3},
		{r.expect(past+"&group=cache", 200, "three"), 2},
		{r.expect(fmt.Sprint(past, "&after=", first), 200, "two"), 2},
		{r.expect(past+"&after=0&group=cache", 200, "three", fmt.Sprint("Last-Event-ID: ", first)), 1},
	} {
		if got := strings.Count(c.body, "\ndata: "); got != c.events {
			t.Errorf("got %d events, want %d:\n%s", got, c.events, c.body)
		}
	}
	r.expect(past, 400, "Last-Event-ID", "Last-Event-ID: x")
	r.expect(past+"&group=nope", 404, "")
	r.expect("HEAD /v1/events", 200, "")

	r.published.Events.Publish(make([]api.Event, 1<<15)...)
	r.expect(past+"&group=cache", 200, "events-lost", fmt.Sprint("Last-Event-ID: ", first))
}

func TestEventsFollowFromNowAndDropAReaderThatStalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.published.Events.Publish(api.Event{Type: "before"})
		resp, err := r.open("GET /v1/events")
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		time.AfterFunc(100*time.Second, func() { r.published.Events.Publish(api.Event{Type: "after"}) })
		lines, keepAlives := bufio.NewScanner(resp.Body), 0
		for lines.Scan() && !strings.HasPrefix(lines.Text(), "data:") {
			if strings.HasPrefix(lines.Text(), ":") {
				keepAlives++
			}
		}
		if !strings.Contains(lines.Text(), `"after"`) || keepAlives != 6 {
			t.Errorf("got %q after %d keep-alives", lines.Text(), keepAlives)
		}

		r.published.Events.Publish(make([]api.Event, 1000)...)
		time.Sleep(writeTimeout + time.Second)
		if _, err := io.ReadAll(resp.Body); err == nil {
			t.Error("the stream was not cut")
		}
	})
}

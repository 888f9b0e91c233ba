package status

import (
	"context"
	"log/slog"
	"strings"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// LogEvents writes the event stream to the log until ctx ends, off the path of a failover.
func LogEvents(ctx context.Context, stream *view.Stream, log *slog.Logger) {
	var last uint64
	for {
		events, more, _ := stream.After(last)
		for _, e := range events {
			last = e.ID
			attrs := []slog.Attr{slog.String("event", e.Type)}
			if e.Group != "" {
				attrs = append(attrs, slog.String("group", e.Group), slog.Uint64("epoch", e.Epoch))
			}
			log.LogAttrs(ctx, eventLevel(e), e.Message, attrs...)
		}
		select {
		case <-ctx.Done():
			return
		case <-more:
		}
	}
}

func eventLevel(e api.Event) slog.Level {
	// These repeat +node and -node for every group.
	if strings.HasPrefix(e.Payload, "sentinel ") {
		return slog.LevelDebug
	}
	switch e.Type {
	case "+sdown", "+odown", "+try-failover", "+failover-blocked", "-failover-abort", "+quarantine", "+command-refused", "+diagnosis", "-node":
		return slog.LevelWarn
	case "+new-epoch", "-failover-abort-no-good-slave":
		return slog.LevelDebug
	}
	return slog.LevelInfo
}

package redislink

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"regent/failover"
)

const (
	stampFunction = "regent_stamp"
	// stampLibrary keeps the stamp in a function, which is saved and replicated with the keys but is not one.
	stampLibrary = "#!lua name=regent\nredis.register_function{function_name='" + stampFunction + "', " +
		"callback=function() return '%s %d' end, flags={'no-writes','allow-stale'}}"
	// stampRetry is how long a server that denied the stamp goes unasked. Redis logs each denial.
	stampRetry = 5 * time.Second
	// idLength is the number of hex digits in a replication id.
	idLength = 40
)

// stampReader is what a connection knows about reading the stamp.
type stampReader struct {
	// current means that the last sample has the server's answer, read or carried over.
	current bool
	// unknown means that the server has no such command.
	unknown  bool
	deniedAt time.Time
}

func (r *stampReader) worthAsking() bool {
	return !r.unknown && (r.deniedAt.IsZero() || time.Since(r.deniedAt) >= stampRetry)
}

// takeStamp puts the reply to FCALL_RO in s. A server that cannot answer at present must not pass for
// one without a stamp.
func (l *Link) takeStamp(reply result, s *failover.Sample) error {
	switch said := refusal(reply.err, l.Access); {
	case said == "" && reply.err != nil, strings.HasPrefix(said, "BUSY"):
		return reply.err
	case strings.HasPrefix(said, "LOADING"):
		s.Loading = true
	case strings.HasPrefix(said, "NOPERM"):
		l.stamps.deniedAt = time.Now()
	case unavailable(said):
		l.stamps.unknown = true
	default:
		s.Stamp = parseStamp(reply.value)
	}
	return nil
}

// parseStamp returns the zero Stamp for anything that Regent would not have written.
func parseStamp(text string) failover.Stamp {
	id, digits, _ := strings.Cut(text, " ")
	offset, err := strconv.ParseInt(digits, 10, 64)
	stamp := failover.Stamp{ID: id, Offset: offset}
	if err != nil || !wellFormed(stamp) || digits != strconv.FormatInt(offset, 10) {
		return failover.Stamp{}
	}
	return stamp
}

func wellFormed(s failover.Stamp) bool {
	return len(s.ID) == idLength && strings.Trim(s.ID, "0123456789abcdef") == "" && s.Offset >= 0
}

// writeStamp looks at the server first, as a link that only stamps has no recent sample.
func (l *Link) writeStamp(ctx context.Context, stamp failover.Stamp, refusals map[failover.Task]string) error {
	if !wellFormed(stamp) {
		refusals[failover.TaskStamp] = "the stamp is not a replication id and an offset"
		return errUnready
	}
	now, err := l.read(ctx, depth{})
	if err != nil {
		return err
	}
	if !now.Master || now.ReplID != stamp.ID {
		return errUnready
	}
	err = l.conn.do(ctx, "function", "load", "replace", fmt.Sprintf(stampLibrary, stamp.ID, stamp.Offset)).err
	if strings.HasPrefix(refusal(err, l.Access), "LOADING") {
		return errUnready
	}
	return l.note(err, failover.TaskStamp, refusals)
}

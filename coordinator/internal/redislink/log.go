package redislink

import (
	"context"
	"fmt"
	"log/slog"
	"sync"

	"github.com/redis/go-redis/v9"
)

var logOnce sync.Once

type libraryLog struct{ logger *slog.Logger }

func (l libraryLog) Printf(ctx context.Context, format string, args ...any) {
	l.logger.DebugContext(ctx, fmt.Sprintf(format, args...))
}

// LogTo sends go-redis's own messages to logger, at debug level. The library has one logger for the
// whole process, so the first call decides.
func LogTo(logger *slog.Logger) {
	logOnce.Do(func() { redis.SetLogger(libraryLog{logger}) })
}

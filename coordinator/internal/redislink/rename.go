package redislink

import (
	"context"
	"strings"

	"github.com/redis/go-redis/v9"
)

// renamer is a go-redis hook that sends each command under the name that the server knows it by.
type renamer map[string]string

func (r renamer) apply(cmd redis.Cmder) {
	if renamed, ok := r[strings.ToUpper(cmd.Name())]; ok {
		cmd.Args()[0] = renamed
	}
}

func (r renamer) DialHook(next redis.DialHook) redis.DialHook { return next }

func (r renamer) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		r.apply(cmd)
		return next(ctx, cmd)
	}
}

func (r renamer) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			r.apply(cmd)
		}
		return next(ctx, cmds)
	}
}

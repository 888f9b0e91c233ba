package command

// container has subcommands. One that is not listed is treated as an unknown command is. Alone only makes it differ
// from those, and costs nothing where it is so rare.
var container = Info{Plain, Own | Pins | Alone}

// builtIn goes before what a server says of itself, which from Redis 7 hides that scripts, PUBLISH and PFCOUNT may
// write. It also serves a gateway whose user may not run COMMAND.
//
// A script has a connection of its own because Redis reads nothing more from one whose script is busy, not even SCRIPT KILL.
var builtIn = map[Info]string{
	container: "acl client config function memory object script xinfo",

	{Auth, connection}:                     "auth",
	{Hello, connection}:                    "hello",
	{Select, connection}:                   "select",
	{Reset, connection}:                    "reset",
	{Quit, connection}:                     "quit",
	{Label, connection}:                    "client|setname client|setinfo",
	{Option, connection | Pins}:            "client|no-evict client|no-touch client|capa",
	{ReplyMode, connection | Pins}:         "client|reply",
	{Tracking, connection | Pins}:          "client|tracking",
	{Caching, Read | Dataless | Own}:       "client|caching",
	{ClientID, connection | Pins}:          "client|id",
	{Pause, Dataless | Own | Pins | Alone}: "client|pause",
	{Monitor, connection | Pins}:           "monitor",
	{Subscribe, connection | Pins}:         "subscribe psubscribe ssubscribe",
	{Unsubscribe, connection}:              "unsubscribe punsubscribe sunsubscribe",
	{Opaque, connection | Pins}:            "script|debug",
	{Refused, connection}:                  "sync psync replconf",
	{Hostile, connection}:                  "post host:",

	{Multi, Read | Dataless | Own | Pins}: "multi",
	{Exec, Own}:                           "exec",
	{Discard, Read | Dataless | Own}:      "discard",
	{Watch, Read | Dataless | Own | Pins}: "watch",
	{Unwatch, Read | Dataless | Own}:      "unwatch",

	{Eval, Script | Own | Pins}:           "eval",
	{Eval, Read | Script | Own | Pins}:    "eval_ro",
	{EvalSHA, Script | Own | Pins}:        "evalsha",
	{EvalSHA, Read | Script | Own | Pins}: "evalsha_ro",
	{Plain, Script | Own | Pins}:          "fcall",
	{Plain, Read | Script | Own | Pins}:   "fcall_ro",
	{ScriptLoad, Read | Dataless}:         "script|load",
	{ScriptFlush, Read | Dataless}:        "script|flush",

	{Scan, Read}:                           "scan sscan hscan zscan",
	{Blocking, Write | Own | Pins | Alone}: "blpop brpop brpoplpush blmove blmpop bzpopmin bzpopmax bzmpop xreadgroup",
	{Blocking, Read | Own | Pins | Alone}:  "xread",
	{Wait, connection | Pins}:              "wait waitaof",

	{Plain, Read | Dataless}: "ping echo time command script|exists",
	{Plain, Read | Dataless | Own | Pins}: `client|getname client|getredir client|info client|list client|trackinginfo client|help
		script|kill function|kill function|stats config|get acl|whoami`,
	{Plain, Dataless | Own | Pins}: "client|kill client|unblock client|unpause config|set",
	{Plain, 0}:                     "publish spublish pfcount",
	{Plain, Read}: `info role pubsub lastsave dbsize exists type ttl pttl expiretime pexpiretime keys randomkey dump touch sort_ro
		memory|usage memory|stats object|encoding object|freq object|idletime object|refcount function|list function|dump
		get mget getrange substr strlen lcs getbit bitcount bitpos bitfield_ro lindex llen lpos lrange
		hget hmget hgetall hkeys hvals hlen hexists hstrlen hrandfield
		scard sdiff sinter sintercard sismember smismember smembers srandmember sunion
		zcard zcount zdiff zinter zintercard zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore zrank zrevrange
		zrevrangebylex zrevrangebyscore zrevrank zscore zunion
		geodist geohash geopos geosearch georadius_ro georadiusbymember_ro
		xlen xpending xrange xrevrange xinfo|stream xinfo|groups xinfo|consumers`,
	{Plain, Write}: `del unlink expire pexpire expireat pexpireat persist rename renamenx copy move restore sort
		set setex psetex setnx mset msetnx getset getdel getex append setrange incr incrby incrbyfloat decr decrby setbit bitop bitfield
		lpush rpush lpushx rpushx lpop rpop lmpop linsert lset lrem ltrim lmove rpoplpush
		hset hsetnx hmset hdel hincrby hincrbyfloat sadd srem spop smove sdiffstore sinterstore sunionstore
		zadd zincrby zrem zpopmin zpopmax zmpop zremrangebylex zremrangebyrank zremrangebyscore zrangestore zdiffstore zinterstore zunionstore
		pfadd pfmerge geoadd geosearchstore xadd xack xdel xtrim xclaim xautoclaim xsetid`,
}

package redislink

import "strings"

// harmless has the commands that change no key, with all their subcommands. Any other counts as a write,
// since one that is missed could get a copy overwritten.
var harmless = wordSet(
	// Reads.
	`bitcount bitfield_ro bitpos dbsize dump exists expiretime get getbit getrange keys lcs mget object pexpiretime
	pfcount pttl randomkey scan sort_ro stralgo strlen substr touch ttl type`,
	`hexists hexpiretime hget hgetall hkeys hlen hmget hpexpiretime hpttl hrandfield hscan hstrlen httl hvals`,
	`lindex llen lpos lrange scard sdiff sinter sintercard sismember smembers smismember srandmember sscan sunion`,
	`zcard zcount zdiff zinter zintercard zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore zrank
	zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion`,
	`geodist geohash geopos georadius_ro georadiusbymember_ro geosearch xinfo xlen xpending xrange xread xrevrange`,
	// Messages.
	`psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe sunsubscribe unsubscribe`,
	// Connections. The last two are how Redis turns away a request in HTTP.
	`asking auth client echo hello ping quit readonly readwrite reset select host_ post`,
	// The commands inside a transaction or a script are counted by themselves. A stamp is no write.
	`discard exec multi unwatch watch eval eval_ro evalsha evalsha_ro fcall fcall_ro function script`,
	// Replication.
	`failover psync replconf replicaof role slaveof sync wait waitaof`,
	// Administration, and what exporters ask of the search module.
	`acl bgrewriteaof bgsave cluster command commandlog config debug info lastsave latency lolwut memory module
	monitor pfselftest save shutdown slowlog time ft._list ft.info`,
)

func wordSet(lists ...string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(strings.Join(lists, " ")) {
		set[word] = true
	}
	return set
}

// countWrites adds up the write commands that succeeded, from a reply to INFO commandstats.
func countWrites(text string, renames map[string]string) (writes int64) {
	for line := range strings.SplitSeq(text, "\r\n") {
		line, found := strings.CutPrefix(line, "cmdstat_")
		if name, stats, _ := strings.Cut(line, ":"); found && isWrite(name, renames) {
			writes += max(number(subfield(stats, "calls"))-number(subfield(stats, "failed_calls")), 0)
		}
	}
	return writes
}

// isWrite takes a command by its usual name or by the one that it was renamed to.
func isWrite(name string, renames map[string]string) bool {
	name, subcommand, _ := strings.Cut(name, "|")
	if subcommand == "resetstat" {
		// It stands for the writes that it may have cleared.
		return true
	}
	for usual, renamed := range renames {
		// A name that one command gave up and another took stands for the first.
		if strings.EqualFold(name, renamed) && renames[strings.ToUpper(name)] == "" {
			name = usual
			break
		}
	}
	return !harmless[strings.ToLower(name)]
}

"""An application on redis-py. app_test.go describes the requests that it serves."""

import os
import sys

from redis.sentinel import Sentinel

group, password, *addrs = sys.argv[1:]
nodes = [(host, int(port)) for host, port in (addr.split(":") for addr in addrs)]
sentinel = Sentinel(nodes, min_other_sentinels=1, sentinel_kwargs={"password": password})
master = sentinel.master_for(group)
replica = sentinel.slave_for(group)

with os.fdopen(3, "w", buffering=1) as answers:
    for line in sys.stdin:
        verb, key, member = line.split()
        try:
            if verb == "write":
                master.sadd(key, member)
            elif verb == "reopen":
                replica.connection_pool.disconnect()
                replica = sentinel.slave_for(group)
            elif not replica.sismember(key, member):
                raise LookupError("the replica lacks the member")
            print("ok", file=answers)
        except Exception as error:
            print(repr(error), file=answers)

"""An application on redis-py. program_test.go describes the requests that it serves, and worker_test.go the worker."""

import os
import sys
import time

import redis
from redis.sentinel import Sentinel

group, password, *addrs = sys.argv[1:]
if addrs[0].startswith("redis://"):
    master = redis.from_url(addrs[0])
else:
    nodes = [(host, int(port)) for host, port in (addr.split(":") for addr in addrs)]
    sentinel = Sentinel(nodes, min_other_sentinels=1, sentinel_kwargs={"password": password})
    master = sentinel.master_for(group)
    replica = sentinel.slave_for(group)

last = "0"
while queue := os.environ.get("QUEUE"):
    try:
        for last, fields in master.xread({queue: last}, block=0)[0][1]:
            with open(os.environ["DONE"], "a") as done:
                done.write(f"{fields[b'job'].decode()} {time.time()}\n")
    except redis.ConnectionError as error:
        print(repr(error), file=sys.stderr)
        time.sleep(0.1)

with os.fdopen(3, "w", buffering=1) as answers:
    for line in sys.stdin:
        verb, key, member = line.split()
        try:
            if verb == "write":
                master.sadd(key, member)
            elif verb == "push":
                master.rpush(key, member)
                print("ok", master.lindex(key, -1).decode(), file=answers)
                continue
            elif verb == "enqueue":
                master.xadd(key, {"job": member})
            elif verb == "reopen":
                replica.connection_pool.disconnect()
                replica = sentinel.slave_for(group)
            elif verb == "read" and not replica.sismember(key, member):
                raise LookupError("the replica lacks the member")
            print("ok", redis.__version__ if verb == "version" else "", file=answers)
        except Exception as error:
            print(repr(error), file=answers)

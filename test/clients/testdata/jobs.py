"""A producer and a worker on Celery, as worker_test.go describes them."""

import os
import sys
import time

import celery
import redis

group, password, *addrs = sys.argv[1:]
app = celery.Celery("jobs")
if addrs[0].startswith("redis://"):
    app.conf.broker_url = addrs[0]
else:
    app.conf.broker_url = ";".join(f"sentinel://{addr}" for addr in addrs)
    app.conf.broker_transport_options = {"master_name": group, "sentinel_kwargs": {"password": password}}


@app.task(name="record")
def record(job):
    with open(os.environ["DONE"], "a") as done:
        done.write(f"{job} {time.time()}\n")


if queue := os.environ.get("QUEUE"):
    # A worker exits at any error reply, and the gateway gives this one in a crash. docs/clients.md has the same line.
    redis.connection.BaseParser.EXCEPTION_CLASSES["INDOUBT"] = redis.ConnectionError
    app.worker_main(["worker", "--queues", queue, "--hostname", f"{queue}@localhost"])
    sys.exit("the worker has stopped")

with os.fdopen(3, "w", buffering=1) as answers:
    for line in sys.stdin:
        verb, queue, job = line.split()
        try:
            if verb == "enqueue":
                record.apply_async([job], queue=queue)
            print("ok", celery.__version__ if verb == "version" else "", file=answers)
        except Exception as error:
            print(repr(error), file=answers)

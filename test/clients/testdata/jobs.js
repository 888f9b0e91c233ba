// A producer and a worker on BullMQ, as worker_test.go describes them.
import { appendFileSync, writeSync } from "node:fs";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { Queue, Worker } from "bullmq";

const [name, sentinelPassword, ...addrs] = process.argv.slice(2);
const sentinels = addrs.map((addr) => ({ host: addr.split(":")[0], port: Number(addr.split(":")[1]) }));
const options = { connection: addrs[0].startsWith("redis://") ? { url: addrs[0] } : { name, sentinels, sentinelPassword } };
const log = (error) => console.error(String(error));

if (process.env.QUEUE) {
  const record = async (job) => appendFileSync(process.env.DONE, `${job.name} ${Date.now() / 1000}\n`);
  new Worker(process.env.QUEUE, record, options).on("error", log);
} else {
  const queues = {};
  for await (const line of createInterface({ input: process.stdin })) {
    const [verb, queue, job] = line.split(" ");
    try {
      if (verb === "enqueue") {
        queues[queue] ??= new Queue(queue, options).on("error", log);
        await queues[queue].add(job, {});
      }
      writeSync(3, `ok ${verb === "version" ? createRequire(import.meta.url)("bullmq/package.json").version : ""}\n`);
    } catch (error) {
      writeSync(3, JSON.stringify(String(error)) + "\n");
    }
  }
}

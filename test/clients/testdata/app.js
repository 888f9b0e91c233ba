// An application on ioredis or node-redis. program_test.go describes the requests that it serves.
import { writeSync } from "node:fs";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const [library, name, password, ...addrs] = process.argv.slice(2);
const nodes = addrs.map((addr) => ({ host: addr.split(":")[0], port: Number(addr.split(":")[1]) }));
const url = addrs[0].startsWith("redis://") && addrs[0];
const log = (error) => console.error(String(error));

const open = {
  async ioredis(role) {
    const { Redis } = await import("ioredis");
    const client = new Redis(url || { name, role, sentinels: [...nodes], sentinelPassword: password }).on("error", log);
    return {
      add: (key, member) => client.sadd(key, member),
      has: (key, member) => client.sismember(key, member),
      push: (key, value) => client.rpush(key, value),
      last: (key) => client.lindex(key, -1),
      close: () => client.disconnect(),
    };
  },
  async "node-redis"(role) {
    const { createClient, createSentinel } = await import("redis");
    const options = {
      name,
      sentinelRootNodes: nodes,
      sentinelClientOptions: { password },
      replicaPoolSize: role === "slave" ? 1 : 0,
    };
    const client = (url ? createClient({ url }) : createSentinel(options)).on("error", log);
    await client.connect();
    return {
      add: (key, member) => client.sAdd(key, member),
      has: (key, member) => client.sIsMember(key, member),
      push: (key, value) => client.rPush(key, value),
      last: (key) => client.lIndex(key, -1),
      close: () => client.destroy(),
    };
  },
}[library];

const master = await open("master");
let replica = url ? null : await open("slave");

for await (const line of createInterface({ input: process.stdin })) {
  const [verb, key, member] = line.split(" ");
  try {
    if (verb === "version") {
      const manifest = `${library === "ioredis" ? "ioredis" : "redis"}/package.json`;
      writeSync(3, `ok ${createRequire(import.meta.url)(manifest).version}\n`);
      continue;
    } else if (verb === "write") {
      await master.add(key, member);
    } else if (verb === "push") {
      await master.push(key, member);
      writeSync(3, `ok ${await master.last(key)}\n`);
      continue;
    } else if (verb === "reopen") {
      await replica.close();
      replica = await open("slave");
    } else if (!(await replica.has(key, member))) {
      throw new Error("the replica lacks the member");
    }
    writeSync(3, "ok\n");
  } catch (error) {
    writeSync(3, JSON.stringify(String(error)) + "\n");
  }
}

// What the page knows, and the loops that keep it current.

import { groupPath, request, streamEvents } from './api.js';
import { standing } from './format.js';

export const lagWindow = 5 * 60e3;
const pollEvery = 1000;
const eventsPerGroup = 50;

export const state = {
  access: null,
  cluster: null,
  groups: [],
  selected: null,
  // heardAt is when the node last answered, and lost is why it has not since.
  heardAt: 0,
  lost: null,
  lagUnit: 'time',
  // These are by group name.
  history: new Map(),
  gateways: new Map(),
  lag: new Map(),
  events: new Map(),
  audits: new Map(),
};

// A "change" event on it asks for the page to be drawn again.
export const changes = new EventTarget();
export const changed = () => changes.dispatchEvent(new Event('change'));

const sleep = (ms) => new Promise((resolve) => { setTimeout(resolve, ms); });
const urgency = ['down', 'failing-over', 'critical', 'degraded', 'unknown', 'warning', 'healthy'];
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

async function load() {
  state.access = await request('v1/access');
  if (!state.access.read) {
    Object.assign(state, { cluster: null, groups: [] });
    return;
  }
  const [cluster, { groups }] = await Promise.all([request('v1/cluster'), request('v1/groups')]);
  groups.sort((a, b) => urgency.indexOf(standing(a)) - urgency.indexOf(standing(b)) || byName(a.name, b.name));
  const name = state.selected ??= groups[0]?.name;
  if (groups.some((group) => group.name === name)) {
    // The page does without the gateways, which a node of an older release does not know.
    const [{ failovers }, { gateways }] = await Promise.all([request(`${groupPath(name)}/history`), request(`${groupPath(name)}/gateways`).catch(() => ({}))]);
    state.history.set(name, failovers);
    state.gateways.set(name, gateways);
  }
  Object.assign(state, { cluster, groups, heardAt: Date.now() });
  sampleLag();
}

function sampleLag() {
  const at = state.heardAt;
  state.lag = new Map(state.groups.map((group) => {
    const samples = state.lag.get(group.name) ?? [];
    while (samples[0]?.at < at - lagWindow) samples.shift();
    const measured = group.instances.filter((i) => i.addr !== group.master && i.unreadable !== 'down');
    samples.push({ at, epoch: group.epoch, replicas: measured.map((i) => ({ addr: i.addr, time: i.lag_ms, bytes: i.lag_bytes })) });
    return [group.name, samples];
  }));
}

let wake = () => {};

// refresh asks for the next poll to come early.
export const refresh = () => wake();

async function poll() {
  for (;;) {
    const woken = new Promise((resolve) => { wake = resolve; });
    const began = performance.now();
    try {
      await load();
      state.lost = null;
    } catch (error) {
      // A group that was removed, or a token that was changed, between two requests is no loss of contact.
      if (!['not-found', 'unauthorized'].includes(error.code)) state.lost = error.code ? `It says: ${error.message}.` : 'It does not answer.';
    }
    changed();
    // Resting in proportion keeps the page from loading a node that has a large fleet or is struggling.
    const rest = Math.min(Math.max(100, 3 * (performance.now() - began)), 3000);
    await Promise.all([sleep(rest), Promise.race([woken, sleep(pollEvery)])]);
  }
}

// A hidden tab gives up its stream, since a browser allows only six connections to a host.
async function followEvents() {
  let last = 0;
  let stream;
  document.addEventListener('visibilitychange', () => (document.hidden ? stream?.abort() : refresh()));
  changes.addEventListener('change', () => { if (state.lost || !state.access?.read) stream?.abort(); });
  for (;; await sleep(250)) {
    if (document.hidden || state.lost || !state.access?.read) continue;
    stream = new AbortController();
    await streamEvents(last, stream.signal, (events) => {
      for (const event of events) {
        const name = event.group ?? '';
        state.events.set(name, [event, ...state.events.get(name) ?? []].slice(0, eventsPerGroup));
        last = event.id;
      }
      refresh();
    }).catch(refresh);
    await sleep(pollEvery);
  }
}

export function start() {
  poll();
  followEvents();
}

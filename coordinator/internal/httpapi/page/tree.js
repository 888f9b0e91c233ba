// A group as nested lists, between which the style sheet draws the links.

import { badge, h } from './dom.js';
import { bytes, period } from './format.js';

export function tree(g) {
  const placed = new Set();
  const members = new Set(g.instances.map((i) => i.addr));
  const parentOf = (i) => (members.has(i.upstream) ? i.upstream : g.master);
  const branch = (instance) => {
    if (placed.has(instance)) return null;
    placed.add(instance);
    const children = g.instances.filter((i) => parentOf(i) === instance.addr).map(branch).filter(Boolean);
    return h('li', { 'data-key': instance.addr, class: instance.link_up && toneOf(instance) !== 'bad' ? 'linked' : 'unlinked' },
      server(g, instance), children.length > 0 && h('ul', null, children));
  };
  // The master comes first and takes its descendants along. Members of a ring are left, and become roots.
  return h('ul', { class: 'tree' }, g.instances.map(branch));
}

function toneOf(i) {
  if (['down', 'unreachable', 'denied', 'quarantined'].includes(i.state)) return 'bad';
  return i.state === 'ok' && !i.unreadable ? 'good' : 'warn';
}

function server(g, i) {
  const isMaster = i.addr === g.master;
  const tone = isMaster && i.state === 'ok' ? 'good' : toneOf(i);
  const facts = isMaster ? [`offset ${i.offset.toLocaleString()}`]
    : [tone !== 'bad' && `lag ${period(i.lag_ms)}, ${bytes(i.lag_bytes)}`, i.readable ? 'readable' : 'not readable', !i.promotable && 'not promotable'];
  return h('div', { class: `server ${tone}${isMaster ? ' master' : ''}` },
    h('div', { class: 'line' },
      h('span', { class: 'role' }, isMaster ? 'master' : 'replica'), h('code', null, i.addr),
      badge(i.state === 'ok' && !isMaster && i.unreadable ? i.unreadable : i.state, tone)),
    h('small', null, [...facts, i.in_sync && 'in sync', i.version && `v${i.version}`].filter(Boolean).join(' · ')),
    i.detail && h('small', { class: tone }, i.detail),
    i.out_of_sync && h('small', { class: 'warn' }, `out of sync: ${i.out_of_sync}`));
}

// Each failover as a timeline with its reasons.

import { badge, card, h, muted } from './dom.js';
import { clock, millis, period, tones } from './format.js';
import { state } from './store.js';

export function historyCard(g) {
  const history = state.history.get(g.name);
  return card('history', 'Failovers', null,
    history?.length > 0 ? history.map((f, n) => failover(f, n === 0)) : muted(history ? 'None yet.' : 'Loading…'));
}

function failover(f, open) {
  const announced = f.steps?.find((step) => step.name === 'announce');
  return h('details', { 'data-key': `${f.id} ${f.started}`, open },
    h('summary', null, h('span', { class: 'line' },
      f.outcome === 'running' && f.detail ? badge('waiting', 'warn') : badge(f.outcome, tones[f.outcome]),
      h('b', null, `${f.kind} (${f.cause})`), move(f),
      announced && h('b', null, `in ${period(millis(announced.at) - millis(f.started))}`),
      h('time', { datetime: f.started }, clock(f.started)))),
    account(f), steps(f), candidates(f));
}

export const move = (f) => h('code', null, `${f.from} → ${f.to || '?'}`);

export const account = (f) => [
  f.reason && h('p', null, f.reason),
  f.detail && h('p', { class: 'warn' }, f.detail),
  f.loss && h('p', { class: 'bad' }, h('b', null, 'Loss: '), f.loss),
];

// Each bar runs from the step before, so the longest bar shows where the time went.
function steps(f) {
  if (!f.steps?.length) return null;
  const times = f.steps.map((step) => Math.max(0, millis(step.at) - millis(f.started)));
  const percent = (ms) => (100 * ms) / Math.max(...times, 0.001);
  return h('ol', { class: 'timeline' }, f.steps.map((step, n) => {
    const from = Math.min(times[n - 1] ?? 0, times[n]);
    return h('li', { class: step.name === 'announce' && 'announce' },
      h('span', { class: 'at' }, `+${period(times[n])}`), h('b', null, step.name),
      h('span', { class: 'track' }, h('i', { style: `left: ${percent(from)}%; width: ${percent(times[n] - from)}%` })),
      h('span', { class: 'what' }, step.detail));
  }));
}

export function candidates(f) {
  const ranked = (f.candidates ?? []).toSorted((a, b) => b.chosen - a.chosen);
  return ranked.length > 0 && h('ul', { class: 'candidates', 'aria-label': 'Candidates' }, ranked.map((c) => h('li', { class: 'line' },
    c.chosen ? badge('chosen', 'good') : badge(ranked[0].chosen ? 'passed over' : 'candidate'), h('code', null, c.addr), h('span', null, c.reason),
    c.offset > 0 && h('small', null, `offset ${c.offset.toLocaleString()} · priority ${c.priority}`))));
}

// Replica lag over the time that the page has been open.

import { card, h, muted, svg } from './dom.js';
import { bytes, period } from './format.js';
import { changed, lagWindow, state } from './store.js';

// Samples further apart than this are not joined: the page was asleep or out of contact.
const longestGap = 10e3;
const colours = 6;
const units = {
  time: { format: period, least: 100, base: 10 },
  bytes: { format: bytes, least: 1024, base: 2 },
};

export function lagCard(g) {
  const toggle = h('div', { class: 'toggle', role: 'group', 'aria-label': 'Measure lag in' }, Object.keys(units).map((unit) => h('button', {
    'aria-pressed': String(unit === state.lagUnit),
    onclick: () => { state.lagUnit = unit; changed(); },
  }, unit)));
  const samples = state.lag.get(g.name) ?? [];
  const series = seriesOf(samples);
  return card('lag', 'Lag', toggle, series.size === 0 ? muted('There is no replica to measure.') : chart(g, samples, series));
}

// seriesOf returns each replica's points. A point is joined if it continues the line from the last one.
function seriesOf(samples) {
  const series = new Map();
  samples.forEach(({ at, replicas }, n) => {
    for (const replica of replicas) {
      if (!series.has(replica.addr)) series.set(replica.addr, []);
      const points = series.get(replica.addr);
      const last = points.at(-1);
      points.push({ n, at, value: replica[state.lagUnit], joined: last?.n === n - 1 && at - last.at < longestGap });
    }
  });
  return series;
}

function roundUp(value, base) {
  const magnitude = base ** Math.floor(Math.log(value) / Math.log(base));
  return [1, 2, 5, 10].map((step) => step * magnitude).find((top) => top >= value);
}

function chart(g, samples, series) {
  const { format, least, base } = units[state.lagUnit];
  const now = samples.at(-1).at;
  const span = [20e3, 60e3, 120e3].find((ms) => ms >= now - samples[0].at) ?? lagWindow;
  const peak = (points) => Math.max(...points.map((p) => p.value));
  const highest = Math.max(...[...series.values()].map(peak));
  const top = roundUp(Math.max(least, highest), base);
  const x = (at) => (100 - (100 * (now - at)) / span).toFixed(2);
  const y = (value) => (100 - (100 * value) / top).toFixed(2);
  const addrs = [...new Set([...g.instances.map((i) => i.addr), ...series.keys()])].sort();
  const colour = (addr) => `series-${addrs.indexOf(addr) % colours}`;
  const switches = samples.filter((s, n) => n > 0 && s.epoch !== samples[n - 1].epoch);

  return [
    h('div', { class: 'chart' },
      h('div', { class: 'y' }, [top, top / 2, 0].map((value) => h('span', null, format(value)))),
      svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img', 'aria-label': `Lag in the last ${period(span)}: at most ${format(highest)}` },
        svg('path', { class: 'grid', d: 'M0 0H100M0 50H100M0 100H100' }),
        svg('path', { class: 'switches', d: switches.map((s) => `M${x(s.at)} 0V100`).join('') }),
        [...series].map(([addr, points]) => svg('path', {
          class: `series ${colour(addr)}`,
          d: points.map((p) => `${p.joined ? 'L' : 'M'}${x(p.at)} ${y(p.value)}h0`).join(''),
        }))),
      h('div', { class: 'x' }, [`${period(span)} ago`, `${period(span / 2)} ago`, 'now'].map((text) => h('span', null, text)))),
    h('ul', { class: 'legend' },
      [...series].map(([addr, points]) => h('li', null, h('i', { class: colour(addr) }), h('code', null, addr), ` peak ${format(peak(points))}`)),
      switches.length > 0 && h('li', null, h('i', { class: 'switches' }), 'new master')),
  ];
}

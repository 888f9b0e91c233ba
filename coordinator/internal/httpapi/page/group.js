// Everything about the chosen group.

import { audit, pause, situationOf, switchOver, switchVerb } from './actions.js';
import { lagCard } from './chart.js';
import { badge, card, h, muted } from './dom.js';
import { bytes, clock, plural, tones } from './format.js';
import { state } from './store.js';
import { historyCard } from './timeline.js';
import { tree } from './tree.js';

export function groupView() {
  const g = state.groups.find((group) => group.name === state.selected);
  if (!g && state.groups.length > 0) return card('absent', 'No such group', null, muted(`This node knows no group named ${state.selected}.`));
  if (!g) {
    return card('absent', 'No groups yet', null, muted('Give Regent the address of a master, or of any of its replicas:'),
      h('pre', null, 'regent group add mymaster 127.0.0.1:6379'));
  }
  return h('div', { class: 'panel', 'data-key': g.name },
    heading(g), diagnoses(g),
    card('tree', 'Replication', null, tree(g), verdicts(g)), gatewaysCard(g),
    g.failover ? [historyCard(g), lagCard(g)] : [lagCard(g), historyCard(g)],
    doctorCard(g), eventsCard(g), settingsCard(g));
}

function heading(g) {
  const disabled = Boolean(state.lost);
  return h('header', { class: 'heading' },
    h('h2', null, g.name), badge(g.state, tones[g.state]), g.paused && badge('paused', 'warn'),
    h('span', { class: 'muted' }, `epoch ${g.epoch}`),
    h('div', { class: 'buttons' },
      h('button', { id: 'pause', disabled, onclick: () => pause(g) }, g.paused ? 'Resume…' : 'Pause…'),
      h('button', { id: 'switch', class: 'primary', disabled, onclick: () => switchOver(g) }, `${switchVerb(g)}…`)));
}

const finding = (severity, name, instance, ...body) => h('li', { class: `finding ${tones[severity]}` },
  h('div', { class: 'line' }, badge(severity, tones[severity]), h('b', null, name), instance && h('code', null, instance)), body);

function diagnoses(g) {
  return g.diagnoses?.length > 0 && h('ul', { id: 'diagnoses', class: 'findings', 'aria-label': 'Diagnoses' },
    g.diagnoses.map((d) => finding(d.severity, d.name, d.instance, h('p', null, d.message))));
}

function verdicts(g) {
  const verdictOf = (node) => {
    const v = g.verdicts?.find((verdict) => verdict.node === node.name);
    if (v?.refused) return ['down, port closed', 'bad'];
    if (v?.down) return ['down', 'bad'];
    // Only findings against a master are sent, so silence counts only from a node known to be there.
    const heard = node.name === state.cluster.node || (node.alive && state.cluster.leader);
    return heard ? ['up', 'good'] : ['no word', ''];
  };
  return h('p', { id: 'verdicts', class: 'line' }, h('span', { class: 'muted' }, 'The master, as seen by'),
    (state.cluster.nodes ?? []).filter((n) => n.voter).map((n) => {
      const [text, tone] = verdictOf(n);
      return badge(`${n.name}: ${text}`, tone);
    }),
    h('span', { class: 'muted' }, `A failover needs ${g.quorum} to find it down.`));
}

function gatewaysCard(g) {
  const gateways = state.gateways.get(g.name) ?? [];
  const facts = (w) => [
    w.listen, w.listen_reads && `reads at ${w.listen_reads}`, w.state !== 'silent' && plural(w.clients, 'client'), w.version,
  ].filter(Boolean).join(' · ');
  return gateways.length > 0 && card('gateways', 'Gateways', null, h('ul', { class: 'rows' }, gateways.map((w) => h('li', { 'data-key': w.id },
    h('span', { class: 'name' }, w.name, h('small', null, facts(w)), w.problem && h('small', { class: tones[w.state] }, w.problem)),
    w.durable && badge('durable'), badge(w.state, tones[w.state])))));
}

function doctorCard(g) {
  // An audit queries every server, so it runs by itself only when the last one is plainly out of date.
  if (state.access.change && !state.lost && !g.failover && state.audits.get(g.name)?.situation !== situationOf(g)) audit(g);
  const { report, error, running, at } = state.audits.get(g.name) ?? {};
  const button = h('button', { id: 'audit', disabled: Boolean(state.lost), onclick: () => audit(g) }, at ? 'Check again' : 'Check');
  return card('doctor', 'Doctor', [h('span', { class: 'muted' }, running ? 'checking…' : at && `at ${clock(at)}`), button],
    error && h('p', { class: 'bad' }, error),
    !at && !running && muted('An audit of the servers’ configuration. It needs the admin token.'),
    report && reportView(report));
}

// What needs no action tonight is folded away.
function reportView({ findings, unchecked }) {
  const item = (f) => finding(f.severity, f.check, f.instance, h('p', null, f.message), f.fix && h('pre', null, f.fix));
  const list = (items) => h('ul', { class: 'findings' }, items);
  const folded = (key, title, items) => items.length > 0 && h('details', { 'data-key': key }, h('summary', null, title), list(items));
  const notes = findings.filter((f) => f.severity === 'note');
  const problems = findings.filter((f) => f.severity !== 'note');
  return [
    problems.length > 0 ? list(problems.map(item)) : muted('No problems found.'),
    folded('notes', plural(notes.length, 'note'), notes.map(item)),
    folded('unchecked', `${plural(unchecked.length, 'check')} could not be made`, unchecked.map((u) => finding('unchecked', u.check, u.instance, muted(u.reason)))),
  ];
}

function eventsCard(g) {
  const events = [...state.events.get(g.name) ?? [], ...state.events.get('') ?? []].sort((a, b) => b.id - a.id);
  return card('events', 'Events', null, events.length === 0 ? muted('None yet.')
    : h('ol', { class: 'log', tabindex: 0, 'aria-label': 'Events, newest first' }, events.map((e) => h('li', { 'data-key': e.id },
      h('time', { datetime: e.time }, clock(e.time)), h('code', null, e.type), h('span', null, e.message)))));
}

function settingsCard(g) {
  const settings = { ...g.settings, quorum: g.quorum, max_lag_bytes: g.settings.max_lag_bytes || 'off' };
  const text = (name, value) => (name.endsWith('_bytes') && value !== 'off' ? bytes(value) : String(value));
  return card('settings', 'Settings', null, h('dl', null, Object.entries(settings).map(([name, value]) => h('div', null,
    h('dt', null, name.replaceAll('_', '-')), h('dd', null, text(name, value))))));
}

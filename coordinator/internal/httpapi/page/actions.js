// What an operator can do. Every change asks for the token if it must, and then for a confirmation.

import { dropToken, groupPath, keepToken, request } from './api.js';
import { byId, h, muted, show } from './dom.js';
import { changed, refresh, state } from './store.js';
import { account, candidates, move } from './timeline.js';

const operationTimeout = 120e3;
const dialog = byId('confirm');

// signIn resolves to whether the page now has the right, which is "read" or "change".
export function signIn(right) {
  const prompt = byId('token-dialog');
  const wanted = right === 'change' ? 'admin token' : 'client password or admin token';
  show(byId('token-label'), `Enter the ${wanted}`);
  show(byId('token-error'));
  byId('token-cancel').onclick = () => prompt.close();
  byId('token-form').onsubmit = async (event) => {
    event.preventDefault();
    const token = byId('token').value.trim();
    try {
      const access = await request('v1/access', { token });
      if (!access[right]) throw new Error(`That is not the ${wanted}.`);
      keepToken(token);
      state.access = access;
      prompt.close('accepted');
      refresh();
    } catch (error) {
      show(byId('token-error'), error.message);
      byId('token').select();
    }
  };
  prompt.returnValue = '';
  prompt.showModal();
  return new Promise((resolve) => {
    prompt.onclose = () => {
      byId('token').value = '';
      resolve(prompt.returnValue === 'accepted');
    };
  });
}

export function signOut() {
  dropToken();
  state.audits.clear();
  state.access = { ...state.access, change: false };
  refresh();
}

const mayChange = async () => state.access.change || signIn('change');

let toastTimer;

function toast(text) {
  show(byId('toast'), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show(byId('toast')), 8000);
}

// confirmation opens the dialog and returns a function that changes it: {body, ready, risky, error}. perform
// returns what to tell the operator, or throws. Cancel has the focus, so that a stray Enter does nothing.
function confirmation(title, verb, perform) {
  const view = {};
  const content = h('div');
  const update = (changes) => {
    Object.assign(view, changes);
    show(content, h('h2', { id: 'confirm-title' }, title), h('div', { 'data-key': 'body' }, view.body),
      h('p', { class: 'bad', role: 'alert' }, view.error),
      h('div', { class: 'buttons' },
        h('button', { id: 'cancel', autofocus: true, onclick: () => dialog.close() }, view.sent ? 'Close' : 'Cancel'),
        h('button', { id: 'go', class: view.risky ? 'primary risky' : 'primary', disabled: !view.ready, onclick: go }, verb)));
  };
  async function go() {
    update({ ready: false, sent: true, error: null });
    try {
      toast(await perform());
      if (content.isConnected) dialog.close();
    } catch (error) {
      update({ error: error.message });
      if (!content.isConnected || !dialog.open) toast(error.message);
    }
    refresh();
  }
  update();
  dialog.replaceChildren(content);
  dialog.showModal();
  return update;
}

async function post(g, verb, body) {
  try {
    return await request(`${groupPath(g.name)}/${verb}`, { method: 'POST', body, timeout: operationTimeout });
  } catch (error) {
    if (error.code || body?.dry_run) throw error;
    throw new Error('The node did not answer. It may have acted, so look before you try again.');
  }
}

export async function pause(g) {
  if (!await mayChange()) return;
  const [verb, path, effect] = g.paused
    ? ['Resume', 'resume', 'Regent will again repair replication, and fail over when the master fails.']
    : ['Pause', 'pause', 'Regent will go on watching and answering look-ups, but will not fail over if the master fails.'];
  confirmation(`${verb} ${g.name}?`, verb, async () => {
    await post(g, path);
    return `${g.name} is ${path}d.`;
  })({ body: h('p', null, effect), ready: true });
}

// switchVerb names what a change of master would be: a master that does not answer cannot hand over.
export const switchVerb = (g) => (g.instances.find((i) => i.addr === g.master)?.state === 'ok' ? 'Switch over' : 'Fail over');

// dryRun resolves to what would happen. If a safety rule forbids it, that is what force would do.
async function dryRun(g, to) {
  try {
    return await post(g, 'failover', { to, dry_run: true });
  } catch (error) {
    if (!['in-progress', 'refused'].includes(error.code)) throw error;
    return { ...await post(g, 'failover', { to, dry_run: true, force: true }), force: true };
  }
}

// switchOver shows a dry run, and then asks for exactly the replica that the operator saw in it.
export async function switchOver(g) {
  if (!await mayChange()) return;
  let plan;
  let rehearsals = 0;
  const verb = switchVerb(g);
  const update = confirmation(`${verb} ${g.name}?`, verb, async () => {
    const { master } = state.groups.find((group) => group.name === g.name) ?? g;
    if (master !== plan.from) throw new Error(`Nothing was done: since this check, ${master} has become the master.`);
    const result = await post(g, 'failover', { to: plan.to, force: plan.force });
    if (result.outcome === 'aborted') throw new Error(`It was given up: ${result.detail}`);
    return result.epoch ? `${result.to} is now the master of ${g.name}.` : `It has begun, and waits: ${result.detail}`;
  });
  const chooser = () => h('label', { 'data-key': 'chooser' }, 'New master',
    h('select', { id: 'target', onchange: (event) => rehearse(event.target.value) }, h('option', { value: '' }, 'The best replica'),
      g.instances.filter((i) => i.addr !== g.master).map((i) => h('option', { value: i.addr }, i.addr))));
  const consent = () => h('label', { class: 'line' },
    h('input', { id: 'accept', type: 'checkbox', onchange: (event) => update({ ready: event.target.checked }) }),
    plan.loss ? 'Force it: I accept this loss' : 'Force it: set the safety rules aside');

  async function rehearse(to) {
    const mine = ++rehearsals;
    update({ body: [chooser(), muted('Checking what would happen…')], ready: false, error: null });
    const result = await dryRun(g, to).catch((error) => error);
    if (mine !== rehearsals) return;
    if (result instanceof Error) {
      update({ body: chooser(), error: result.message });
      return;
    }
    plan = result;
    const effect = plan.kind === 'switchover' && !plan.force
      ? h('p', null, 'Writes pause for a moment, and none is lost. Clients of both servers must reconnect.') : account(plan);
    update({ body: [chooser(), h('p', null, move(plan)), effect, candidates(plan), plan.force && consent()], ready: !plan.force, risky: plan.force });
  }
  rehearse('');
}

export const situationOf = (g) => `${g.epoch} ${g.state} ${g.paused}`;

export async function audit(g) {
  if (!state.access.change && !await signIn('change')) return;
  const previous = state.audits.get(g.name);
  if (previous?.running) return;
  state.audits.set(g.name, { ...previous, situation: situationOf(g), running: true });
  queueMicrotask(changed);
  const result = await request(`${groupPath(g.name)}/doctor`, { timeout: operationTimeout })
    .then((report) => ({ report }), (error) => ({ error: error.message }));
  state.audits.set(g.name, { ...result, situation: situationOf(g), at: Date.now() });
  changed();
}

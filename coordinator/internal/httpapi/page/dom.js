// Building and updating the document. Strings only ever become text nodes or attribute values.

function fill(element, props, children) {
  for (const [name, value] of Object.entries(props ?? {})) {
    if (name.startsWith('on')) element[name] = value;
    else if (name === 'style') element.style.cssText = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const h = (tag, props, ...children) => fill(document.createElement(tag), props, children);
export const svg = (tag, props, ...children) => fill(document.createElementNS('http://www.w3.org/2000/svg', tag), props, children);
export const byId = (id) => document.getElementById(id);

// show makes parent hold these children, and reuses the nodes that are there. That keeps focus, selected
// text, scroll positions and open details through each refresh. Give a data-key to what can move.
export function show(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, [...h('div', null, children).childNodes]);
  if (focused !== document.activeElement && focused.isConnected) focused.focus({ preventScroll: true });
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ''}`;

function patchChildren(parent, wanted) {
  const spare = new Map();
  for (const node of parent.childNodes) {
    const key = keyOf(node);
    if (spare.has(key)) spare.get(key).push(node);
    else spare.set(key, [node]);
  }
  const nodes = wanted.map((next) => patch(spare.get(keyOf(next))?.shift(), next));
  for (const node of [...spare.values()].flat()) node.remove();
  let place = parent.firstChild;
  for (const node of nodes) {
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
  }
}

function patch(node, next) {
  if (!node) return next;
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== next.data) node.data = next.data;
    return node;
  }
  for (const name of new Set([...node.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    if (name === 'open' || value === node.getAttribute(name)) continue;
    if (name === 'style') node.style.cssText = next.style.cssText;
    else if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  node.onclick = next.onclick;
  node.onchange = next.onchange;
  patchChildren(node, [...next.childNodes]);
  return node;
}

// A tone is good, warn, bad or busy. It always comes with words, so that colour is never the only cue.
export const badge = (text, tone = '') => h('span', { class: `badge ${tone}` }, text);

export const card = (id, title, tools, ...body) => h('section', { class: 'card', id, 'data-key': id, 'aria-label': title },
  h('header', null, h('h2', null, title), tools), body);

export const muted = (...text) => h('p', { class: 'muted' }, text);

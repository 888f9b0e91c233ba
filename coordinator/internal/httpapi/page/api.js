// Requests to the node that served the page. Paths are relative, so a proxy may mount it anywhere.

const tokenKey = 'regent-token';
export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;
export const keepToken = (token) => sessionStorage.setItem(tokenKey, token);
export const dropToken = () => sessionStorage.removeItem(tokenKey);

export const groupPath = (name) => `v1/groups/${encodeURIComponent(name)}`;

function headers(token = sessionStorage.getItem(tokenKey)) {
  // A header holds bytes, and the node compares them as UTF-8.
  return token ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` } : {};
}

// request throws an Error with the node's message and code. Without a code, the node did not answer.
export async function request(path, { method = 'GET', body, token, timeout = 4000 } = {}) {
  // The browser's own errors are replaced, since a time-out has a code too.
  const silence = () => { throw new Error('The node does not answer.'); };
  const response = await fetch(path, {
    method, headers: headers(token), body: JSON.stringify(body), signal: AbortSignal.timeout(timeout),
  }).catch(silence);
  const reply = await response.json().catch(silence);
  if (!response.ok) throw Object.assign(new Error(reply.error?.message ?? response.statusText), { code: reply.error?.code });
  return reply;
}

// streamEvents hands over batches of events until the stream ends. EventSource cannot send a token.
export async function streamEvents(after, signal, handle) {
  const response = await fetch(`v1/events?after=${after}`, { headers: headers(), signal });
  if (!response.ok) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (rest + chunk.value).split('\n');
    rest = lines.pop();
    const events = lines.filter((line) => line.startsWith('data: ')).map((line) => JSON.parse(line.slice(6)));
    if (events.length > 0) handle(events);
  }
}

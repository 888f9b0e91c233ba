// Numbers, times and states as people read them.

const trimmed = (n) => String(Number(n.toFixed(n < 10 ? 1 : 0)));

export function period(ms) {
  for (const [unit, size] of [['d', 86400e3], ['h', 3600e3], ['min', 60e3], ['s', 1e3]]) {
    if (ms >= size) return `${trimmed(ms / size)} ${unit}`;
  }
  return `${trimmed(Math.max(ms, 0))} ms`;
}

export function bytes(n) {
  for (const [unit, size] of [['GiB', 2 ** 30], ['MiB', 2 ** 20], ['KiB', 2 ** 10]]) {
    if (n >= size) return `${trimmed(n / size)} ${unit}`;
  }
  return `${trimmed(n)} B`;
}

// millis keeps the fraction of a millisecond that Date.parse drops; a failover's steps are that close.
export const millis = (time) => Date.parse(time) + Number(`0.${/\.\d{3}(\d+)/.exec(time)?.[1] ?? 0}`);

export function clock(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? '' : `${date.toLocaleDateString()} `;
  return day + date.toLocaleTimeString([], { hourCycle: 'h23' });
}

export const plural = (n, noun) => `${n} ${noun}${n === 1 ? '' : 's'}`;

// standing is a group's state, or for one that replicates well, the severity of what else is wrong.
export const standing = (g) => (g.state === 'healthy' && g.diagnoses?.find((d) => d.severity !== 'note')?.severity) || g.state;

export const tones = {
  healthy: 'good', degraded: 'warn', down: 'bad', 'failing-over': 'busy',
  note: '', warning: 'warn', critical: 'bad',
  serving: 'good', waiting: 'warn', silent: 'bad',
  done: 'good', aborted: 'warn', running: 'busy',
};

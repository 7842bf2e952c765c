// What is being looked at. It lives in the URL's fragment, so that it can be bookmarked and sent.

export const view = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const CLOSED = { cell: null, alert: null, history: null, from: null, to: null };

/** A link to the present view, or to `base`, with changes. Null removes a key. */
export function href(changes, base = view()) {
  const entries = Object.entries({ ...base, ...changes }).filter(([, value]) => value != null);
  return `#${new URLSearchParams(entries)}`;
}

export function go(changes, base = view()) {
  location.hash = href(changes, base);
}

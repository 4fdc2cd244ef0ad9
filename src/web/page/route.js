// The address of each view. All that a view shows is chosen in its fragment, so any view can be shared.

/** @typedef {{test?: {protocol: string, id: string}, query: URLSearchParams}} Route */

/** @returns {Route} */
export function currentRoute() {
  const [, path, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  // The second form, #PROTOCOL%20ID, is that of release 0.1.0.
  const [, protocol, id] = path.match(/^\/test\/([^/]*)\/(.*)$/s) ?? path.match(/^([A-Z]+)%20(.*)$/s) ?? [];
  const test = protocol === undefined ? undefined : { protocol: decode(protocol).toLowerCase(), id: decode(id) };
  return { test, query: new URLSearchParams(query) };
}

/**
 * The route with some parameters changed. An empty one is left out.
 * @param {Partial<Route>} route @param {Object<string, string | string[] | undefined>} changes @returns {string}
 */
export function link({ test, query }, changes = {}) {
  const changed = new URLSearchParams(query);
  for (const [name, values] of Object.entries(changes)) {
    changed.delete(name);
    for (const value of [values].flat().filter(Boolean)) changed.append(name, value);
  }
  const path = test ? `/test/${encodeURIComponent(test.protocol)}/${encodeURIComponent(test.id)}` : "/";
  return `#${path}${changed.size > 0 ? `?${changed}` : ""}`;
}

/** A stray percent sign stays as it is. @param {string} text @returns {string} */
export function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

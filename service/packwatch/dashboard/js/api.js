// Calls to the server, with the token. Paths are relative, so that a proxy may put all of it in a folder.

import { askForToken, token } from "./login.js";

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const packPath = (name) => `packs/${encodeURIComponent(name)}`;

const json = (response) => (response.status === 204 ? null : response.json());

export async function call(path, parameters = {}, { method = "GET", body, read = json, timeoutMs = 15000 } = {}) {
  const query = String(new URLSearchParams(parameters));
  for (;;) {
    const sent = token();
    const response = await fetch(`api/v1/${path}${query && "?"}${query}`, {
      method,
      headers: {
        ...(sent && { Authorization: `Bearer ${sent}` }),
        ...(body && { "Content-Type": "application/json" }),
      },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(timeoutMs),
    }).catch(() => {
      throw new Refusal(0, "The monitor does not answer.");
    });
    if (response.ok) return read(response);
    if (response.status !== 401) {
      const refusal = await response.json().catch(() => ({}));
      throw new Refusal(response.status, refusal.detail ?? `The server answers ${response.status}.`);
    }
    if (sent === token()) await askForToken();
  }
}

export function openStream(name, parameters) {
  const address = new URL(`api/v1/${packPath(name)}/stream?${new URLSearchParams(parameters)}`, location);
  address.protocol = address.protocol.replace("http", "ws");
  return new WebSocket(address, token() ? ["bearer", token()] : []);
}

// Sources of fresh data that keep trying by themselves. Each returns the function that stops it.

import { openStream } from "./api.js";

const EVERY_S = 0.2;
const SILENCE_MS = 8000;
const LONGEST_RETRY_MS = 4000;

/** A pack's states. A socket that falls silent is given up, since a dead peer may never close it. */
export function follow(name, onState, onLost) {
  let socket, timer;
  let retryMs = 250;

  function stop() {
    clearTimeout(timer);
    socket.onclose = socket.onmessage = null;
    socket.close();
  }

  function lost() {
    stop();
    retryMs = Math.min(2 * retryMs, LONGEST_RETRY_MS);
    timer = setTimeout(connect, retryMs * (0.75 + Math.random() / 2));
    onLost();
  }

  function watch() {
    clearTimeout(timer);
    timer = setTimeout(lost, SILENCE_MS);
  }

  function connect() {
    socket = openStream(name, { every_s: EVERY_S });
    socket.onclose = lost;
    socket.onmessage = ({ data }) => {
      retryMs = 250;
      watch();
      onState(JSON.parse(data));
    };
    watch();
  }

  connect();
  return stop;
}

/** The result of `load()`, now and then `everyMs` after each. Nothing is delivered once stopped. */
export function poll(load, everyMs, onResult, onError) {
  let timer;
  let stopped = false;

  async function step() {
    const deliver = await load().then(
      (result) => () => onResult(result),
      (error) => () => onError(error),
    );
    if (stopped) return;
    if (everyMs) timer = setTimeout(step, everyMs);
    deliver();
  }

  step();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}

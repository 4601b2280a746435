// Keeps `plant` up to date: by the live stream, or by polling in a window that may not hold a stream.

import { ApiError, account, get, refreshSession, request, url } from "./api.js";
import { reason } from "./format.js";
import {
  MAX_AGE_MS,
  now,
  plant,
  takeCurrent,
  takeEncoder,
  takeEncoders,
  takeOrder,
  takeSample,
  takeStatus,
} from "./live.js";
import { loadTrails } from "./trails.js";
import { mayStream } from "./windows.js";

/** The gateway sends its status every 2 s. */
const SILENCE_TIMEOUT_MS = 5000;
const RETRY_MS = 1000;
const POLL_MS = 1000;
const AGE_CHECK_MS = 500;
/** The stream's `every`, from the fastest. A proxy can queue more than the gateway sees, so the page slows down too. */
const INTERVALS = ["200ms", "750ms", "1500ms"];
/** A status that arrives this late makes the page open a slower stream. */
const MAX_LAG_MS = 3500;
/** The slowest stream is opened again, which empties its queue, only at this lag. */
const MAX_LAG_OF_SLOWEST_MS = 10_000;
const TRY_FASTER_MS = 600_000;
/** Why a stream or a poll was ended by the page, through no fault of the gateway. */
const RESTART = Symbol("restart");

let intervalIndex = 0;

/** The stream's messages. EventSource can send no login and notices no silence. @param {AbortController} call */
async function* messages(call) {
  let watchdog = setTimeout(() => call.abort(), SILENCE_TIMEOUT_MS);
  try {
    const response = await request(url("stream", { every: INTERVALS[intervalIndex] }), { signal: call.signal });
    const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => call.abort(), SILENCE_TIMEOUT_MS);
      const frames = (rest + chunk.value).split("\n\n");
      rest = frames.pop() ?? "";
      for (const frame of frames) {
        const [name, data] = frame.split("\n").map((line) => line.slice(line.indexOf(":") + 2));
        yield { name, data: JSON.parse(data) };
      }
      plant.lastHeard = Date.now();
      announceSoon();
    }
  } finally {
    clearTimeout(watchdog);
  }
}

/** Ends the stream if another interval suits the link better. @param {AbortController} call @param {number} openMs */
function adaptInterval(call, openMs) {
  const lag = now() - plant.newestAt;
  const isSlowest = intervalIndex === INTERVALS.length - 1;
  if (lag > (isSlowest ? MAX_LAG_OF_SLOWEST_MS : MAX_LAG_MS)) {
    if (!isSlowest) intervalIndex++;
    call.abort(RESTART);
  } else if (intervalIndex > 0 && openMs > TRY_FASTER_MS) {
    intervalIndex--;
    call.abort(RESTART);
  }
}

/** @param {AbortController} call */
async function stream(call) {
  const openedAt = performance.now();
  const hasGap = Date.now() - plant.lastHeard > MAX_AGE_MS || plant.state !== "connected";
  let isFirst = true;
  for await (const { name, data } of messages(call)) {
    if (call.signal.aborted) return;
    if (name === "sample") takeSample(data);
    else if (name === "current") takeCurrent(data.ts);
    else if (name === "encoder") takeEncoder(data);
    else if (name === "order") takeOrder(data);
    else if (name === "removed") takeOrder([...plant.encoders.keys()].filter((known) => known !== data.name));
    else if (name === "event") plant.dispatchEvent(new CustomEvent("event", { detail: data }));
    else if (name === "status") {
      takeStatus(data, openedAt);
      adaptInterval(call, performance.now() - openedAt);
    } else if (name === "encoders") {
      if (hasGap) plant.trails.clear();
      takeEncoders(data);
      plant.epoch++;
      if (hasGap && intervalIndex === 0) void loadTrails(call.signal);
    }
    isFirst = false;
  }
  // The gateway ends a stream when its login changes, which is no loss of the gateway.
  if (!isFirst && performance.now() - openedAt > RETRY_MS) call.abort(RESTART);
}

/** @param {AbortController} call */
async function poll(call) {
  for (let count = 0; !call.signal.aborted; count++) {
    const watchdog = setTimeout(() => call.abort(), 2 * SILENCE_TIMEOUT_MS);
    const askedAt = performance.now();
    takeStatus(await get("status", {}, call.signal), askedAt);
    /** @type {import("./api.js").Encoder[]} */
    const encoders = await get("encoders", {}, call.signal);
    clearTimeout(watchdog);
    if (plant.state !== "connected") plant.trails.clear();
    takeEncoders(encoders);
    for (const { sample } of encoders) if (sample) takeSample(sample);
    if (count === 0) plant.epoch++;
    plant.lastHeard = Date.now();
    announce();
    await refreshSession();
    await pause(POLL_MS, call.signal);
  }
}

/** @param {number} ms @param {AbortSignal} [signal] Ends the pause early. */
function pause(ms, signal) {
  return new Promise((resolve) => {
    const end = () => {
      signal?.removeEventListener("abort", end);
      resolve(undefined);
    };
    setTimeout(end, ms);
    signal?.addEventListener("abort", end);
  });
}

let announceTimer = 0;

function announce() {
  clearTimeout(announceTimer);
  announceTimer = 0;
  plant.dispatchEvent(new Event("change"));
}

/** One round of samples can come in many chunks, and is painted once. */
function announceSoon() {
  announceTimer ||= setTimeout(announce, 40);
}

/** @param {unknown} error */
function markLost(error) {
  plant.state = "lost";
  plant.problem = error instanceof ApiError ? reason(error) : "";
  plant.needsLogin = error instanceof ApiError && error.status === 401;
  if (plant.needsLogin) {
    takeOrder([]);
    plant.status = null;
  }
  announce();
}

/** Follows the gateway for as long as the page is open. */
export async function follow() {
  let call = new AbortController();
  const chooseTransport = () => plant.isPolling === mayStream() && call.abort(RESTART);
  document.addEventListener("visibilitychange", chooseTransport);
  // A frozen tab runs nothing, so its title must say beforehand that it does not know.
  document.addEventListener("freeze", () => markLost(null));
  account.addEventListener("login", () => call.abort(RESTART));
  setInterval(() => {
    chooseTransport();
    announce();
  }, AGE_CHECK_MS);

  for (;;) {
    call = new AbortController();
    plant.isPolling = !mayStream();
    void refreshSession();
    const error = await (plant.isPolling ? poll : stream)(call).catch((/** @type {unknown} */ error) => error);
    call.abort();
    if (call.signal.reason === RESTART) continue;
    markLost(error);
    if (plant.needsLogin) await new Promise((resolve) => account.addEventListener("login", resolve, { once: true }));
    else await pause(RETRY_MS);
  }
}

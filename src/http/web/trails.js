// The stored past of each encoder's trail, from the history's summaries.

import { get } from "./api.js";
import { TRAIL_MS, plant } from "./live.js";
import { convert } from "./units.js";

/**
 * @typedef {object} Summary Its positions are all null, or none is.
 * @property {string} encoder
 * @property {string} ts
 * @property {string} unit
 * @property {number | null} first
 * @property {number | null} last
 * @property {number | null} min
 * @property {number | null} max
 */

/** The positions that a line passes through, so that no peak is lost. @param {Summary} summary */
function positionsOf({ first, last, min, max }) {
  const extremes = (first ?? 0) > (last ?? 0) ? [max, min] : [min, max];
  return [first, ...extremes.filter((position) => position !== first && position !== last), last];
}

/** Without the stored past the trails only begin empty, so a failure is not shown. @param {AbortSignal} signal */
export async function loadTrails(signal) {
  const step = Math.min(5000, Math.max(500, plant.encoders.size * 100));
  /** @type {Summary[]} */
  const summaries = await get("history", { from: `${TRAIL_MS}ms`, every: `${step}ms` }, signal).catch(() => []);
  /** @type {Map<string, import("./live.js").Point[]>} */
  const past = new Map();
  for (const summary of summaries) {
    const from = Date.parse(summary.ts);
    const to = Math.min(from + step, plant.trails.get(summary.encoder)?.[0]?.at ?? Infinity);
    if (from >= to) continue;
    const points = past.get(summary.encoder) ?? [];
    const reached = points.at(-1)?.at ?? from;
    if (from > reached) points.push({ at: reached, position: null, isStored: true });
    const unit = plant.encoders.get(summary.encoder)?.unit ?? "";
    positionsOf(summary).forEach((position, index, all) => {
      const at = Math.max(reached, from + ((to - from) * index) / (all.length - 1));
      points.push({ at, position: convert(position, summary.unit, unit), isStored: true });
    });
    past.set(summary.encoder, points);
  }
  for (const [name, trail] of plant.trails) trail.unshift(...(past.get(name) ?? []));
}

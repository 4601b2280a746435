// The small line on a card: the last minute of an encoder's position.

import { set, svg } from "./dom.js";
import { TRAIL_MS, liveSample, now, plant } from "./live.js";

const WIDTH = 300;
const HEIGHT = 44;
/** Live points further apart than this are a value that was held, not a slope. */
const HELD_MS = 1500;
/** The least span, in counts, so that a flicker of one count does not look like a full stroke. */
const MIN_SPAN_COUNTS = 20;

export class Sparkline {
  #line = svg("path");
  element = svg(
    "svg",
    { class: "sparkline", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
    this.#line,
  );

  /** @param {string} name */
  draw(name) {
    const encoder = plant.encoders.get(name);
    if (!encoder) return;
    const sample = liveSample(encoder);
    const end = now();
    const trail = sample ? [...(plant.trails.get(encoder.name) ?? []), { at: end, position: sample.position }] : [];
    const points = trail.filter((_, index) => (trail[index + 1]?.at ?? end) > end - TRAIL_MS);
    const values = points.flatMap((point) => point.position ?? []);
    const low = Math.min(...values);
    const high = Math.max(...values);
    const span = Math.max(high - low, MIN_SPAN_COUNTS * (encoder.resolution ?? 1));
    const rollover = encoder.range ? 0.75 * (encoder.range.high - encoder.range.low) : Infinity;
    const commands = points.map(({ at, position }, index) => {
      const before = points[index - 1];
      const x = Math.max(0, WIDTH * (1 - (end - at) / TRAIL_MS)).toFixed(1);
      if (position === null) return before?.position == null ? "" : `H${x}`;
      const y = (HEIGHT / 2 - ((position - (low + high) / 2) / span) * (HEIGHT - 6)).toFixed(1);
      if (before?.position == null) return `M${x} ${y}`;
      // A jump over most of the range is a rollover, and no movement.
      if (Math.abs(position - before.position) > rollover) return `H${x}M${x} ${y}h0`;
      const isJump = Math.abs(position - before.position) > span * 0.6;
      const isStep = !before.isStored && (isJump || at - before.at > HELD_MS);
      return isStep ? `H${x}V${y}` : `L${x} ${y}`;
    });
    set(this.#line, { d: commands.join("") });
  }
}

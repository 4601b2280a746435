// The alarm list, and its count in the page's frame.

import { link } from "./address.js";
import { account, get, sendCommand } from "./api.js";
import { askLogin } from "./dialogs.js";
import { arrange, every, field, fill, h, notice, set, showBadge, table, write } from "./dom.js";
import { number, reason, sentence } from "./format.js";
import { isConnected, onChange, plant } from "./live.js";
import { ZONE_NAME, dateTime } from "./zone.js";

/**
 * @typedef {object} ListedAlarm
 * @property {string} encoder
 * @property {string} code
 * @property {"info" | "warning" | "error"} severity
 * @property {boolean} active
 * @property {boolean} acknowledged
 * @property {number} count
 * @property {string} first
 * @property {string} last
 * @property {string} message
 * @property {string | null} by
 * @property {string | null} note
 */

const REFRESH_MS = 1000;
const MAX_ROWS = 500;
const MAX_NOTE_LENGTH = 500;
/** The chart shows at least this much before an alarm's first time, and after its last. */
const CHART_MARGIN_MS = 30_000;
/** A browser opens six connections, and the stream and the list need theirs. */
const CONCURRENT_COMMANDS = 4;
/** After an acknowledgement the rows move up, and the second tap of a double tap would land on the next one. */
const INPUT_DELAY_MS = 500;

/** Shows how many alarms wait to be acknowledged, else how many are raised. @param {HTMLElement} element */
export function showAlarmCount(element) {
  const counts = isConnected() ? plant.status?.alarms : undefined;
  element.hidden = !counts?.unacknowledged && !counts?.active;
  if (!counts) return;
  const { unacknowledged, active } = counts;
  showBadge(element, unacknowledged ? "bad" : "idle", number(unacknowledged || active));
  set(element, { title: `${unacknowledged} to acknowledge, ${active} raised` });
}

/** @param {ListedAlarm} alarm */
function chartLink({ encoder, first, last }) {
  const margin = Math.max(CHART_MARGIN_MS, (Date.parse(last) - Date.parse(first)) / 10);
  const to = Date.parse(last) + margin;
  const span = Math.ceil((to - Date.parse(first) + margin) / 1000);
  const query = new URLSearchParams({ span: `${span}`, to: new Date(to).toISOString() });
  return link(`/encoder/${encodeURIComponent(encoder)}`, `${query}`);
}

/** A row keeps its elements, so that an alarm that flaps takes neither the focus nor a click. */
class Row {
  #badge = h("span");
  #link = h("a", { title: "Show the chart around this time" });
  #message = h("div");
  #times = h("td", { class: "when" });
  #by = h("div");

  /** @param {ListedAlarm} alarm @param {() => void} onAcknowledge */
  constructor({ encoder, code }, onAcknowledge) {
    const label = `Acknowledge ${code} of ${encoder}`;
    this.button = h("button", { type: "button", "aria-label": label, onclick: onAcknowledge }, "Acknowledge");
    this.#link.append(encoder);
    this.element = h(
      "tr",
      {},
      h("td", { class: "state" }, this.#badge),
      h("td", { class: "about" }, this.#link),
      h("td", { class: "message" }, h("strong", {}, code), this.#message),
      this.#times,
      h("td", { class: "by" }, this.button, this.#by),
    );
  }

  /** @param {ListedAlarm} alarm */
  show(alarm) {
    const { active, severity, count, first, last } = alarm;
    showBadge(this.#badge, !active ? "idle" : severity === "error" ? "bad" : "warning", active ? "Raised" : "Cleared");
    set(this.#link, { href: chartLink(alarm) });
    write(this.#message, alarm.message);
    const time = (/** @type {string} */ ts) => h("time", { datetime: ts }, dateTime(Date.parse(ts)));
    fill(this.#times, time(last), count > 1 && h("div", {}, `${number(count)} times since `, time(first)));
    this.button.hidden = alarm.acknowledged;
    fill(this.#by, alarm.acknowledged && `by ${alarm.by}`, alarm.note && h("small", {}, alarm.note));
  }
}

/** @param {AbortSignal} signal */
export function alarmsView(signal) {
  /** In the order shown. @type {Map<string, {alarm: ListedAlarm, row?: Row}>} */
  let entries = new Map();
  let reading = new AbortController();
  let isReading = false;
  let isSending = false;
  let movedAt = -Infinity;
  const body = h("tbody");
  const remark = h("p", { class: "empty" }, "Reading…");
  const problem = h("div");
  const outcome = h("div", { role: "status" });
  const note = h("input", { maxlength: MAX_NOTE_LENGTH, autocomplete: "off" });
  const waiting = () => [...entries.values()].map(({ alarm }) => alarm).filter((alarm) => !alarm.acknowledged);
  const all = h("button", { type: "button", disabled: true, onclick: () => acknowledge(waiting()) }, "Acknowledge all");

  /** New alarms come on top, and the others keep their order. @param {ListedAlarm[]} alarms */
  function show(alarms) {
    const found = new Map(alarms.map((alarm) => [`${alarm.encoder} ${alarm.code}`, alarm]));
    const before = entries;
    entries = new Map();
    for (const key of [...[...found.keys()].filter((key) => !before.has(key)), ...before.keys()]) {
      const alarm = found.get(key);
      if (alarm) entries.set(key, { alarm, row: before.get(key)?.row });
    }
    const rows = [...entries.values()].slice(0, MAX_ROWS).map((entry) => {
      const { alarm } = entry;
      entry.row ??= new Row(alarm, () => performance.now() - movedAt > INPUT_DELAY_MS && acknowledge([alarm]));
      entry.row.show(alarm);
      return entry.row.element;
    });
    arrange(body, rows);
    all.disabled = isSending || waiting().length === 0;
    const more = entries.size - rows.length;
    write(remark, more > 0 ? `And ${number(more)} more.` : rows.length ? "" : "No alarm is raised, and none waits.");
  }

  async function read() {
    reading.abort();
    const call = (reading = new AbortController());
    isReading = true;
    const found = await get("alarms", {}, AbortSignal.any([signal, call.signal])).catch(reason);
    if (signal.aborted || call.signal.aborted) return;
    isReading = false;
    const hasFailed = typeof found === "string";
    fill(problem, hasFailed && notice("warning", `The list cannot be read, so it may be out of date: ${found}.`));
    if (!hasFailed) show(found);
  }

  /** Names each alarm, so that one that nobody has seen yet is not taken along. @param {ListedAlarm[]} alarms */
  async function acknowledge(alarms) {
    if (isSending) return;
    if (!account.session.user) return askLogin();
    isSending = all.disabled = true;
    fill(outcome);
    const text = note.value.trim() || undefined;
    /** @type {import("./api.js").Reply[]} */
    const replies = [];
    const unsent = alarms.values();
    const sendUntilFailure = async () => {
      for (const { encoder, code } of unsent) {
        // The gateway runs commands with an id one at a time, and stores each. A repeat of this one does no harm.
        replies.push(await sendCommand(encoder, { id: undefined, command: "acknowledge", alarm: code, note: text }));
        if (!replies.every(({ ok }) => ok)) return;
        if (alarms.length > CONCURRENT_COMMANDS) write(all, `Acknowledged ${replies.length} of ${alarms.length}…`);
      }
    };
    await Promise.all(Array.from({ length: CONCURRENT_COMMANDS }, sendUntilFailure));
    write(all, "Acknowledge all");
    const error = replies.find(({ ok }) => !ok)?.error;
    const warning = replies.flatMap(({ warnings }) => warnings ?? [])[0];
    if (error) fill(outcome, notice("bad", sentence(`Not acknowledged: ${error}`)));
    else fill(outcome, warning && notice("warning", sentence(warning)));
    if (!error) note.value = "";
    await read();
    isSending = false;
    movedAt = performance.now();
  }

  every(signal, REFRESH_MS, () => isReading || plant.needsLogin || read());
  onChange(signal, () => {
    if (plant.needsLogin && entries.size) show([]);
  });
  void read();
  const titles = ["State", "Encoder", "Alarm", `Last raised (${ZONE_NAME})`, "Acknowledged"];
  return [
    h("h1", {}, "Alarms"),
    h("div", { class: "toolbar filters" }, field("Note (optional)", note), all),
    outcome,
    h("section", { class: "panel" }, problem, table(titles, body, "alarm-list"), remark),
  ];
}

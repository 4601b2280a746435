// The address holds what a view shows, as in `#/events?kind=command&scroll=300`. A reload, Back and a shared link
// therefore all lead to the same place.

/** Browsers limit how often the address may change, so a drag or a scroll is written when it pauses. */
const PAUSE_MS = 200;

/** The query that each path was last left with. @type {Map<string, string>} */
const lastQueries = new Map();
/** @type {Record<string, string>} */
let unwritten = {};
let timer = 0;
/** The address of the view on the screen. After a link or Back, the browser's address is ahead of it for a moment. @type {string | null} */
let shownHash = null;

/** Takes the browser's address as that of the view on the screen, and returns whether it is a new one. */
export function adoptAddress() {
  const isNew = location.hash !== shownHash;
  shownHash = location.hash;
  return isNew;
}

/** The path, without `#`, and the parameters after it. */
export function address() {
  const [path, ...query] = location.hash.slice(1).split("?");
  return { path: path || "/", parameters: new URLSearchParams(query.join("?")) };
}

/** Puts values into the address, without a new entry in the browser's history. @param {Record<string, string>} values An empty one is removed. */
export function remember(values = {}) {
  clearTimeout(timer);
  if (location.hash !== shownHash) return;
  const { path, parameters } = address();
  const before = `${parameters}`;
  for (const [name, value] of Object.entries({ ...unwritten, ...values })) {
    if (value) parameters.set(name, value);
    else parameters.delete(name);
  }
  unwritten = {};
  if (`${parameters}` !== before) {
    // The base keeps a password in the address bar from making this a change of origin.
    history.replaceState(null, "", location.href.split("#")[0] + link(path, `${parameters}`));
    shownHash = location.hash;
  }
  parameters.delete("scroll");
  lastQueries.set(path, `${parameters}`);
}

/** For values that change many times a second. @param {Record<string, string>} values */
export function rememberSoon(values) {
  Object.assign(unwritten, values);
  clearTimeout(timer);
  timer = setTimeout(() => remember(), PAUSE_MS);
}

/** A link to a view, by default as it was left. A link to the view that is shown resets it. @param {string} path */
export function link(path, query = path === address().path ? "" : lastQueries.get(path)) {
  return `#${path}${query ? `?${query}` : ""}`;
}

/** @param {string} name @param {string} tab */
export function encoderLink(name, tab = "") {
  return link(`/encoder/${encodeURIComponent(name)}${tab && `/${tab}`}`);
}

/** A link to the ten seconds around a time. @param {string[]} names @param {number} at */
export function momentLink(names, at) {
  const to = new Date(at + 5000).toISOString();
  return link("/trend", `${new URLSearchParams({ encoder: names.join(","), span: "10", to })}`);
}

/** Scrolls to the address's place as soon as the view is long enough, and then keeps it up to date. @param {AbortSignal} signal */
export function trackScroll(signal) {
  const wanted = Math.max(0, Number(address().parameters.get("scroll")) || 0);
  let isRestoring = true;
  const stopRestoring = () => {
    isRestoring = false;
    growth.disconnect();
  };
  const restore = () => {
    scrollTo(0, wanted);
    if (Math.abs(scrollY - wanted) < 2) stopRestoring();
  };
  const growth = new ResizeObserver(restore);
  growth.observe(document.body);
  restore();
  for (const type of ["wheel", "pointerdown", "keydown"]) addEventListener(type, stopRestoring, { signal });
  const record = () => isRestoring || rememberSoon({ scroll: scrollY >= 1 ? `${Math.round(scrollY)}` : "" });
  addEventListener("scroll", record, { signal });
  // A click may follow a link before the pause is over.
  addEventListener("click", () => remember(), { signal, capture: true });
  signal.addEventListener("abort", () => {
    stopRestoring();
    unwritten = {};
  });
}

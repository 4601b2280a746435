// The frame of the page: which view is shown, the theme, the login, and the state of the connection.

import { address, adoptAddress, link, trackScroll } from "./address.js";
import { alarmsView, showAlarmCount } from "./alarms.js";
import { account, logOut } from "./api.js";
import { commands } from "./commands.js";
import { follow } from "./connection.js";
import { askLogin } from "./dialogs.js";
import { fill, notice, part, set, showBadge, write } from "./dom.js";
import { encoderView } from "./encoder.js";
import { eventsView } from "./events.js";
import { duration } from "./format.js";
import { isConnected, isLive, now, plant } from "./live.js";
import { overview } from "./overview.js";
import { stateOf } from "./readout.js";
import { trendView } from "./trend.js";
import { dateTime } from "./zone.js";

let viewScope = new AbortController();
let viewTitle = "";

function showView() {
  if (!adoptAddress()) return;
  viewScope.abort();
  viewScope = new AbortController();
  const [, page, name, tab] = address().path.split("/");
  if (page === "encoder" && name) {
    // Unlike decodeURIComponent, this takes a broken escape too.
    viewTitle = new URLSearchParams(`name=${name}`).get("name") ?? "";
    part("view").replaceChildren(...encoderView(viewTitle, tab === "commissioning" ? tab : "", viewScope.signal));
  } else if (page === "trend") {
    viewTitle = "Trend";
    part("view").replaceChildren(...trendView(viewScope.signal));
  } else if (page === "alarms") {
    viewTitle = "Alarms";
    part("view").replaceChildren(...alarmsView(viewScope.signal));
  } else {
    viewTitle = page === "events" ? "Events" : "";
    part("view").replaceChildren(...(page === "events" ? eventsView : overview)(viewScope.signal));
  }
  set(part("to-overview"), { "aria-current": !viewTitle && "page", href: link("/") });
  set(part("to-trend"), { "aria-current": page === "trend" && "page", href: link("/trend") });
  set(part("to-alarms"), { "aria-current": page === "alarms" && "page" });
  set(part("to-events"), { "aria-current": page === "events" && "page", href: link("/events") });
  trackScroll(viewScope.signal);
  showConnection();
}

/** Why no value is shown, or nothing while values are. */
function outage() {
  const { state, problem, lastHeard, needsLogin } = plant;
  if (state === "connecting" || isLive()) return "";
  if (needsLogin) return "Reading needs a login. Log in to go on.";
  if (isConnected()) return "The gateway has stopped polling, so it has no live values.";
  if (state === "connected") {
    return `The newest values are ${duration((now() - plant.newestAt) / 1000)} old, so none is shown. The connection is slow or broken.`;
  }
  const since = lastHeard ? ` since ${dateTime(lastHeard)}` : "";
  return `No connection to the gateway${since}${problem && `: ${problem}`}. Trying again.`;
}

function showConnection() {
  const states = [...plant.encoders.values()].map(stateOf);
  const isWhollyKnown = isLive() && states.every((state) => state.isKnown);
  if (isWhollyKnown) showBadge(part("connection"), "good", "Live");
  else if (isLive()) showBadge(part("connection"), "warning", "Delayed");
  else if (plant.state === "connecting") showBadge(part("connection"), "idle", "Connecting");
  else showBadge(part("connection"), "bad", "Not live");

  fill(part("banner"), outage() && notice("bad", outage()), account.remark && notice("warning", account.remark));
  showAlarmCount(part("alarm-count"));
  write(part("gateway"), plant.status?.gateway ?? "");
  const problems = states.filter((state) => state.isProblem).length;
  const mark = !isWhollyKnown ? "(not live) " : problems ? `(${problems}) ` : "";
  const title = mark + [viewTitle, plant.status?.gateway, "encgate"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
}

function startTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const other = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  /** A kiosk may forbid storage. @param {(storage: Storage) => string | null | void} use */
  const stored = (use) => {
    try {
      return use(localStorage);
    } catch {
      return null;
    }
  };
  const apply = (theme = stored((storage) => storage.getItem("theme")) || (system.matches ? "dark" : "light")) => {
    document.documentElement.dataset.theme = theme;
    write(set(part("theme"), { "aria-label": `Use the ${other()} theme`, title: `Use the ${other()} theme` }), "◐");
    document.dispatchEvent(new Event("theme"));
  };
  part("theme").addEventListener("click", () => {
    const theme = other();
    stored((storage) =>
      (theme === "dark") === system.matches ? storage.removeItem("theme") : storage.setItem("theme", theme),
    );
    apply(theme);
  });
  system.addEventListener("change", () => apply());
  apply();
}

account.addEventListener("change", () => {
  const { user } = account.session;
  write(part("account"), user ? `Log out ${user}` : "Log in");
  showConnection();
});
part("account").addEventListener("click", () => (account.session.user ? logOut() : askLogin()));
plant.addEventListener("change", showConnection);
addEventListener("hashchange", () => {
  showView();
  part("view").focus({ preventScroll: true });
});

history.scrollRestoration = "manual";
part("dock").append(commands.element);
startTheme();
showView();
void follow();

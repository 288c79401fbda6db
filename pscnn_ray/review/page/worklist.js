// Worklist: one building or site at a time, with its address and the register's entry beside the map.
import { fetchSite, send } from "./actions.js";
import { run } from "./server.js";
import { onChange, state, update } from "./store.js";

const FINDINGS = {
  unregistered: ["Not in the register", "Remove what is not solar panels, then confirm."],
  larger_than_registered: ["Larger than registered", "Correct the outlines, then confirm."],
  not_found: ["Registered, but not found", "Click the array to draw it. If there is none, confirm the place as it is."],
  matches: ["Matches the register", "Correct the outlines, then confirm."],
};
const kwp = (value) => `${value.toLocaleString("en", { maximumFractionDigits: 1 })} kWp`;

export function wordsOfSite({ site }) {
  if (site === null) return ["Every such place is confirmed.", "Save, then run the same `pscnn totals` again to bring the worklist up to date."];
  if (!site) return ["Fetching a place …", ""];
  const [finding, advice] = FINDINGS[site.finding];
  const registered = site.registered_kwp === null ? "of unknown power" : kwp(site.registered_kwp);
  const figures = `Mapped ${kwp(site.mapped_kwp)}, registered ${registered}.`;
  return [`${site.number.join(" of ")}: ${finding}`, `${figures} ${site.is_confirmed ? "You have confirmed it." : advice}`];
}

export const worklistActions = {
  // The place goes at once, so that a second press can't confirm the next one unseen.
  confirmSite() {
    const { site } = state;
    const sending = send("confirm-site", { id: site.id, shown: site.arrays });
    update({ site: undefined, selected: null });
    run(async () => {
      await sending().catch((error) => {
        update({ site });
        throw error;
      });
      await fetchSite({ from: site.id });
    });
  },
  stepToSite: (step) => run(() => fetchSite({ from: state.site?.id ?? "", step })),
  listSites(finding) {
    update({ finding, site: undefined });
    run(() => fetchSite({}));
  },
};

function listOf(title, pairs) {
  const heading = Object.assign(document.createElement("h2"), { textContent: title });
  const list = document.createElement("dl");
  for (const [name, value] of pairs) {
    list.append(Object.assign(document.createElement("dt"), { textContent: name }));
    list.append(Object.assign(document.createElement("dd"), { textContent: value }));
  }
  return [heading, list];
}

let shown;
onChange(() => {
  if (shown === state.site?.id) return;
  shown = state.site?.id;
  const { address = [], entries = [] } = state.site ?? {};
  const lists = [...address.map((pairs) => listOf("Building", pairs)), ...entries.map((pairs) => listOf("In the register", pairs))];
  document.getElementById("entry").replaceChildren(...lists.flat());
});

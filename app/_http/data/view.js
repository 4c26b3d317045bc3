// What is being looked at. It lives in the address's fragment, so every view has a link.
//
// `key`, `prefix`, `since` and `until` are the API's. `from` and `to` are the part of the timeline
// that is chosen, and `against` its baseline. `vs` is the key to compare with. `find` and `order`
// belong to the list of keys.

import { queryString } from "./api.js";

const NAMES = ["prefix", "since", "until", "from", "to", "against", "vs", "find", "order"];

export const NOTHING_CHOSEN = { from: "", to: "", against: "" };

export function currentView() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const view = { stream: fields.get("stream") ?? "", key: fields.getAll("key").filter(Boolean) };
  for (const name of NAMES) view[name] = fields.get(name) ?? "";
  const isRange = Date.parse(view.from) < Date.parse(view.to);
  return isRange ? view : { ...view, from: "", to: "" };
}

export const linkTo = (view) => `#${queryString(view)}`;
export const linkWith = (fields) => linkTo({ ...currentView(), ...fields });

/** The fields that turn a view to one key. */
export const onlyKey = (key) => ({ key: [key], prefix: "", vs: "" });

export function change(fields) {
  location.hash = linkWith(fields);
}

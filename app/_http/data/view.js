// What is being looked at. It lives in the address's fragment, so every view has a link.

import { queryString } from "./api.js";

export function currentView() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const view = { stream: fields.get("stream") ?? "", key: fields.getAll("key").filter(Boolean) };
  for (const name of ["prefix", "since", "until"]) view[name] = fields.get(name) ?? "";
  return view;
}

export const linkTo = (view) => `#${queryString(view)}`;

export function change(fields) {
  location.hash = linkTo({ ...currentView(), ...fields });
}

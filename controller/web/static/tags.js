// The dashboard's dialog for the list of tags that may charge at OCPP stations.

import { $, h, sentence, show } from "./common.js";

const MOST_SHOWN = 50;

/** `send(method, path, body)` calls the API as the operator. Gives the function that opens the dialog. */
export function tagsDialog(send) {
  const form = $("tags").querySelector("form");
  let tags = [];

  function draw() {
    const wanted = form.elements.id_tag.value.trim().toUpperCase();
    const found = tags.filter((tag) => `${tag.id_tag} ${tag.name}`.toUpperCase().includes(wanted));
    show($("tag-rows"), found.slice(0, MOST_SHOWN).map(row));
    const isOpen = tags.every((tag) => tag.is_blocked);
    const note = isOpen ? "No tag is listed as allowed, so every tag that is not blocked may charge." : "Only these tags may charge.";
    const more = found.length > MOST_SHOWN ? ` Type to find the other ${found.length - MOST_SHOWN}.` : "";
    show($("tags-note"), `${note} A back office decides first, but cannot allow a blocked tag.${more}`);
  }

  async function change(method, path, body) {
    try {
      if (method) await send(method, path, body);
      tags = await (await send("GET", "tags")).json();
      form.reset();
      show(form.querySelector(".error"));
    } catch (error) {
      show(form.querySelector(".error"), sentence(error.message));
    }
    draw();
  }

  form.elements.id_tag.addEventListener("input", draw);
  form.querySelector(".cancel").addEventListener("click", () => $("tags").close());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const { id_tag: idTag, name, expires } = Object.fromEntries(new FormData(form));
    change("PUT", "tags", { id_tag: idTag, name, expires: expires || null });
  });
  $("tag-rows").addEventListener("click", (event) => {
    const button = event.target.closest("button");
    const tag = tags.find((each) => each.id_tag === button?.value);
    if (!tag) return;
    if (button.dataset.does === "remove") change("POST", "tags/remove", { id_tag: tag.id_tag });
    else change("PUT", "tags", { ...tag, is_blocked: !tag.is_blocked });
  });
  // Tags are not left in the page for the next person at this screen.
  $("tags").addEventListener("close", () => ((tags = []), draw()));

  return async () => {
    await change();
    $("tags").showModal();
  };
}

function row(tag) {
  const notes = [tag.name, tag.is_blocked && "blocked", tag.expires && `until ${tag.expires.slice(0, 10)}`];
  const button = (does, text) =>
    h("button", { type: "button", value: tag.id_tag, "data-does": does, "aria-label": `${text} ${tag.id_tag}` }, text);
  return h(
    "li",
    { "data-key": tag.id_tag },
    h("span", {}, h("code", {}, tag.id_tag), " ", h("span", { class: "note" }, notes.filter(Boolean).join(", "))),
    button("block", tag.is_blocked ? "Allow" : "Block"),
    button("remove", "Remove"),
  );
}

// Lets a user act on a conjunction: the buttons, the form, and the request that records an action.
//
// A refresh never touches the form's fields. What is typed is also kept for as long as the browser's
// tab lives, so that a reload or a look at another page does not lose it.

import { conjunctionPath, request, storage } from "./api.js";
import { $, element, fill } from "./dom.js";
import { handlingLabel, objectName } from "./labels.js";
import { duration, fromNow, isoNow, isPast, toSecond, utcFrom } from "./time.js";

const canBurn = ({ object_info }) => object_info.some((object) => object.can_burn);

// The buttons, in their order. One without an `effect` has no form, and acts at once.
const CHOICES = {
  acknowledge: {
    label: "Acknowledge",
    isOffered: (state, { priority }) => state === "open" && priority,
  },
  note: {
    label: "Add a note",
    isOffered: () => true,
    effect: "Everyone who reads the board or the report will see it. It cannot be edited later.",
    required: "Note",
    submit: "Save the note",
  },
  burn_planned: {
    label: "Burn planned",
    isOffered: (state, conjunction) => canBurn(conjunction) && !isPast(conjunction.tca) && state !== "burn_done",
    effect: "This tells the others, and leaves the level and the priority as they are. It reopens unless the burn is marked as done soon after its time. The time may be left empty.",
    submit: "Record the plan",
  },
  burn_done: {
    label: "Burn done",
    isOffered: (_, conjunction) => canBurn(conjunction),
    effect: "CDMs from tracking that are older than the burn will no longer count here, nor show the satellite's other passes clear. To correct a time, record the burn again.",
    submit: "Record the burn",
  },
  close: {
    label: "Close",
    isOffered: (state) => state !== "closed",
    effect: "This stops the pages, and leaves the level as it is. Worse news reopens it.",
    required: "Reason",
    submit: "Close it",
  },
  reopen: {
    label: "Reopen",
    isOffered: (state) => state !== "open" && state !== "burn_done",
    effect: "It goes back to open, and can page again.",
    submit: "Reopen it",
  },
  take_back_burn: {
    action: "reopen",
    label: "Take the burn back",
    isOffered: (state) => state === "burn_done",
    effect: "Use this if the burn did not happen. The CDMs from before it will count again.",
    submit: "Take it back",
  },
};

const form = $("#action-form");
const fields = form.elements;
const drafts = storage("sessionStorage");

let conjunction = null; // This is the conjunction on the page, as it was last drawn.
let chosen = null; // This is the key in CHOICES of the form that is open.
let seen = null; // This is the conjunction's `seen` from when the form was opened.
let isSending = false;

const isBurn = (name) => name === "burn_planned" || name === "burn_done";
const draftKey = (id) => `safemargin.draft ${id}`;
const burnTime = () => utcFrom(fields.date.value, fields.time.value);

function say({ error = null, saved = null }) {
  fill($("#action-error"), error);
  fill($("#action-saved"), saved);
  if (error) $("#action-error").scrollIntoView({ block: "nearest" });
}

function saveDraft() {
  const draft = { chosen, ...Object.fromEntries(new FormData(form)) };
  drafts.setItem(draftKey(conjunction.id), JSON.stringify(draft));
}

// Sets the form up for a conjunction that has just been opened, with its draft if there is one.
function loadDraft() {
  const satellites = conjunction.object_info.filter((object) => object.can_burn);
  const options = satellites.map((object) => new Option(objectName(object), object.designator));
  fields.object.replaceChildren(...(conjunction.burn_object ? [] : [new Option("Choose one", "")]), ...options);
  const blank = { chosen: null, text: "", date: "", time: "", object: conjunction.burn_object ?? "" };
  const { chosen: name, ...values } = { ...blank, ...JSON.parse(drafts.getItem(draftKey(conjunction.id))) };
  for (const [field, value] of Object.entries(values)) fields[field].value = value;
  showForm(name);
}

function discardDraft() {
  drafts.removeItem(draftKey(conjunction.id));
  loadDraft();
}

// Opens the form of one of CHOICES, or closes it for null. Text that has been typed stays.
function showForm(name) {
  [chosen, seen] = [name, conjunction.seen];
  form.hidden = !name;
  say({});
  for (const button of $("#actions").children) {
    if (CHOICES[button.value].effect) button.ariaExpanded = String(button.value === name);
  }
  if (!name) return;
  const { label, effect, required, submit } = CHOICES[name];
  fill(form.querySelector("h2"), label);
  fill($("#action-effect"), effect);
  fill($("#text-label"), required ?? "Note (optional)");
  fill(form.querySelector("[type=submit]"), submit);
  $("#burn-fields").hidden = !isBurn(name);
  fields.date.value ||= isoNow().slice(0, 10);
  echoBurnTime();
}

// Reads the typed time back, relative to now and to TCA. A wrong day or time zone then stands out.
function echoBurnTime() {
  const time = burnTime();
  if (!time) return fill($("#burn-echo"), `It is now ${toSecond(isoNow()).slice(0, 16)} UTC. Use the 24-hour clock.`);
  const leadMs = Date.parse(conjunction.tca) - Date.parse(time);
  const lead = `${duration(Math.abs(leadMs))} ${leadMs < 0 ? "after" : "before"} TCA`;
  fill($("#burn-echo"), `${toSecond(time)} UTC is `, element("strong", "", fromNow(time)), `, and ${lead}.`);
}

// Returns a sentence that says what is wrong with the form, or null if it can be sent.
function problemInForm() {
  const { required } = CHOICES[chosen];
  if (required && !fields.text.value.trim()) return `Write the ${required.toLowerCase()} first.`;
  if (!isBurn(chosen)) return null;
  if (!fields.object.value) return "Choose the satellite that burns.";
  if (chosen === "burn_planned" && !fields.time.value.trim()) return null;
  return burnTime() ? null : "Give the burn's date and its time in UTC, such as 19:40.";
}

function valuesOfForm() {
  const burn = isBurn(chosen) && { object: fields.object.value, burn_time: burnTime() ?? undefined };
  return { text: fields.text.value.trim() || undefined, ...burn };
}

// The buttons do nothing while an action is saved, since the end of that would close a new form.
function setSending(value) {
  isSending = value;
  for (const button of $("#handling").querySelectorAll("button")) button.ariaDisabled = String(value);
}

// Records an action. The tracker refuses one that would silence news which came after `lastSeen`.
async function send(name, values, lastSeen, refresh) {
  const { id } = conjunction;
  const { action = name, effect } = CHOICES[name];
  let outcome = { saved: "Saved." };
  setSending(true);
  say({ saved: "Saving…" });
  try {
    await request(`${conjunctionPath(id)}/actions`, { json: { action, ...values, seen: lastSeen } });
    if (effect) drafts.removeItem(draftKey(id));
    if (effect && conjunction.id === id) loadDraft();
  } catch ({ status, message }) {
    outcome = { error: status ? `Not saved. ${message}` : `${message} This may not have been saved, so look at the log before you try again.` };
  }
  await refresh();
  setSending(false);
  if (conjunction.id !== id) return;
  seen = conjunction.seen; // After a refusal the page now shows the news, so a second try may pass.
  say(outcome);
  if (outcome.saved) focusActions();
}

const focusActions = () => $("#actions button:not([hidden])").focus({ preventScroll: true });

export function drawActions(drawn, { user, has_users }) {
  const isNewPage = conjunction?.id !== drawn.id;
  conjunction = drawn;
  if (isNewPage) loadDraft();
  fill($("#state"), ...(handlingLabel(drawn) ?? [element("strong", "", "Nothing to do")]));
  $("#read-only").hidden = has_users;
  $("#sign-in-to-act").hidden = !has_users || Boolean(user);
  $("#actions").hidden = !user;
  form.hidden = !user || !chosen;
  for (const button of $("#actions").children) button.hidden = !CHOICES[button.value].isOffered(drawn.handling.state, drawn);
  echoBurnTime();
}

export function setUpActions(refresh) {
  const ignoreWhileSending = (event) => {
    if (!isSending || !event.target.closest("button")) return;
    event.preventDefault();
    event.stopPropagation();
  };
  $("#handling").addEventListener("click", ignoreWhileSending, { capture: true });
  for (const [name, { label, effect }] of Object.entries(CHOICES)) {
    const button = Object.assign(element("button", effect ? "" : "primary", label), { type: "button", value: name });
    button.addEventListener("click", () => {
      if (!effect) return send(name, {}, conjunction.seen, refresh);
      showForm(name);
      saveDraft();
      (isBurn(name) ? fields.time : fields.text).focus();
    });
    $("#actions").append(button);
  }
  form.addEventListener("input", () => {
    say({});
    saveDraft();
    echoBurnTime();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const error = problemInForm();
    if (error) say({ error });
    else send(chosen, valuesOfForm(), seen, refresh);
  });
  $("#cancel-action").addEventListener("click", () => {
    discardDraft();
    focusActions();
  });
}

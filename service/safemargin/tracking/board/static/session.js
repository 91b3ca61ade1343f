// Signs a user in and out, and shows who is signed in.

import { forgetToken, request, savedToken, saveToken } from "./api.js";
import { $, fill } from "./dom.js";

const dialog = $("dialog");
const form = $("dialog form");

export function drawSession({ user, has_users }) {
  fill($("#user"), user ?? (!has_users && "read-only"));
  $("#sign-in").hidden = !has_users || Boolean(user);
  // A token that was given as the browser's own password cannot be forgotten from here.
  $("#sign-out").hidden = !user || !savedToken();
}

// Keeps a token if it is a user's. Otherwise it returns a sentence that says what is wrong.
async function signIn(token) {
  const refusal = "No user has that token. Paste all of it, from sm_ on. The board's secret cannot sign in.";
  if (!/^[!-~]+$/.test(token)) return refusal;
  try {
    if (!(await request("api/summary", { token })).body.user) return refusal;
  } catch (error) {
    return error.status === 401 ? refusal : error.message;
  }
  saveToken(token);
  return null;
}

export function setUpSession(refresh) {
  for (const button of [$("#sign-in"), $("#sign-in-to-act")]) button.addEventListener("click", () => dialog.showModal());
  form.querySelector("[type=button]").addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => {
    form.reset();
    fill($("dialog .error"));
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const problem = await signIn(form.elements.token.value.trim());
    if (problem) return fill($("dialog .error"), problem);
    dialog.close();
    refresh();
  });
  $("#sign-out").addEventListener("click", () => {
    forgetToken();
    refresh();
  });
}

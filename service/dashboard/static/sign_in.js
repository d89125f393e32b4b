// The sign-in form, for a key or through OpenID Connect.

import { deleteResource, getJson, Problem, postJson, sendRequest } from "./lib/api.js";
import { h, renderNotice, setChildren } from "./lib/dom.js";
import { createButton, createField, createForm, createInput } from "./lib/forms.js";
import { getCaller, hasPermission, signIn, signOut } from "./lib/session.js";

const ATTEMPT_STORAGE_KEY = "zoneflow.sign_in";
const REDIRECT_URI = location.origin + location.pathname;

async function startProviderSignIn() {
  const { url, state, code_verifier: verifier } = await postJson("/v1/sign-in", { redirect_uri: REDIRECT_URI });
  sessionStorage.setItem(ATTEMPT_STORAGE_KEY, JSON.stringify({ state, verifier, hash: location.hash }));
  location.assign(url);
}

/** If the identity provider redirected to this page, signs in and restores the page that was requested. */
export async function finishProviderSignIn() {
  const query = new URLSearchParams(location.search);
  if (!query.has("code") && !query.has("error")) return;
  const attempt = JSON.parse(sessionStorage.getItem(ATTEMPT_STORAGE_KEY));
  sessionStorage.removeItem(ATTEMPT_STORAGE_KEY);
  history.replaceState(null, "", REDIRECT_URI + (attempt?.hash ?? ""));
  const remedy = "Sign in again.";
  if (attempt && query.has("error"))
    throw new Problem({ detail: `The identity provider refused the sign-in (${query.get("error")}).`, remedy });
  if (!attempt || attempt.state !== query.get("state")) throw new Problem({ detail: "That sign-in was not started in this tab.", remedy });
  const { key, ...caller } = await postJson("/v1/session", {
    code: query.get("code"),
    code_verifier: attempt.verifier,
    redirect_uri: REDIRECT_URI,
  });
  signIn(key, caller, true);
}

/** Forgets the key, even if the service cannot be reached to revoke a person's session. */
export function endSession() {
  if (getCaller().subject) deleteResource("/v1/session").catch(() => {});
  signOut();
}

/** Looks up the caller of `key`, and signs in if its role has read permission. */
export async function authenticateKey(key, remember = false) {
  if (!/^[!-~]+$/.test(key)) {
    throw new Problem({ detail: "That is not a key.", remedy: "A key has no spaces or accents. Copy it again." });
  }
  const caller = await (await sendRequest("GET", "/v1/me", { key })).json();
  if (!hasPermission("read", caller.role)) {
    throw new Problem({
      detail: `A key with the ${caller.role} role cannot open the dashboard.`,
      remedy: "Use a viewer, operator or admin key.",
    });
  }
  signIn(key, caller, remember);
}

export function createSignInForm(reason, onSignedIn) {
  const handleSubmit = async ({ key, remember }) => {
    await authenticateKey(key.trim(), remember);
    onSignedIn();
  };
  const providerSlot = h("div", { class: "actions" });
  const showProviderButton = (methods) =>
    methods.openid_connect &&
    setChildren(providerSlot, createButton("Sign in with your account", startProviderSignIn, { class: "primary" }));
  getJson("/v1/sign-in").then(showProviderButton, () => {});
  return h(
    "section",
    { class: "card sign-in" },
    h("h1", null, "Sign in"),
    reason && renderNotice("warn", reason),
    providerSlot,
    createForm(
      "Sign in",
      handleSubmit,
      createField("Key", createInput("key", { type: "password", required: true, autocomplete: "current-password" }), [
        "The service prints an admin key at its first start. For another, ask an admin or run ",
        h("code", null, "zoneflow keys create"),
        ".",
      ]),
      createField("Stay signed in on this device", createInput("remember", { type: "checkbox" })),
    ),
  );
}

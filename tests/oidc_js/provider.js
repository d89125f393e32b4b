// An OpenID provider on loopback, from the certified oidc-provider package. It signs in whoever is named.
// Usage: node provider.js REDIRECT_URI

import { once } from "node:events";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const PEOPLE = {
  north: { name: "<b>N. Operator", groups: ["staff", "north"] },
  root: { email: "admin@example.com", groups: ["admins"] },
  guest: { groups: ["visitors"] },
};
const LOGIN_PAGE = '<form><input name="subject" aria-label="Account"><button>Continue</button></form>';

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;
const provider = new Provider(issuer, {
  clients: [{ client_id: "zoneflow", client_secret: "a-client-secret", redirect_uris: [process.argv[2]] }],
  claims: { profile: ["name", "groups"], email: ["email"] },
  findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub, ...PEOPLE[sub] }) }),
  features: { devInteractions: { enabled: false } },
  pkce: { required: () => true },
});
const handleProviderRequest = provider.callback();

server.on("request", async (request, response) => {
  const url = new URL(request.url, issuer);
  if (!url.pathname.startsWith("/interaction/")) return handleProviderRequest(request, response);
  const accountId = url.searchParams.get("subject");
  if (!accountId) return response.setHeader("Content-Type", "text/html").end(LOGIN_PAGE);
  const grant = new provider.Grant({ accountId, clientId: "zoneflow" });
  grant.addOIDCScope("openid profile email");
  return provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
});
console.log(`Issuer: ${issuer} `);

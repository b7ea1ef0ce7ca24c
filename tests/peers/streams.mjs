// Sends audio from standard input over other people's WebSocket and signers: node streams.mjs URL PLATFORM OPTIONS.
// OPTIONS is JSON. It prints what the server says, and then how the socket was closed.

import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { createSigner, httpbis } from "http-message-signatures";
import twilio from "twilio";
import WebSocket from "ws";

const [base, platform, given] = process.argv.slice(2);
const options = JSON.parse(given);
const url = `${base.replace("http", "ws")}/stream/${platform}`;
const audio = await buffer(process.stdin);
const cut = (size) =>
  Array.from({ length: audio.length / size }, (_, at) => audio.subarray(at * size, (at + 1) * size));

function open(headers, protocols = []) {
  const socket = new WebSocket(url, protocols, { headers });
  socket.on("unexpected-response", (_, { statusCode }) => (console.log(statusCode), process.exit()));
  socket.on("close", (code, reason) => (console.log(`${code} ${reason}`), process.exit()));
  return socket;
}

async function audiohook({ key, secret, ago = 0, nonce = randomBytes(18).toString("base64url"), probe, claim }) {
  const [session, organization] = [randomUUID(), randomUUID()];
  const headers = {
    "audiohook-organization-id": organization,
    "audiohook-session-id": session,
    "audiohook-correlation-id": randomUUID(),
    "x-api-key": key,
  };
  const signed = await httpbis.signMessage(
    {
      key: createSigner(Buffer.from(secret, "base64"), "hmac-sha256", key),
      fields: ["@request-target", "@authority", ...Object.keys(headers)],
      params: ["keyid", "nonce", "alg", "created"],
      paramValues: { nonce, created: new Date(Date.now() - 1000 * ago) },
    },
    { method: "GET", url: url.replace("ws", "http"), headers },
  );
  const socket = open(signed.headers);
  let [seq, serverseq] = [0, 0];
  const send = (type, parameters = {}) =>
    socket.send(
      JSON.stringify({ version: "2", id: session, type, seq: ++seq, serverseq, position: "PT0S", parameters }),
    );
  const opened = once(socket, "open");
  socket.on("message", (text) => {
    const { type, parameters, ...envelope } = JSON.parse(text);
    if (envelope.seq !== ++serverseq || envelope.id !== session || envelope.clientseq > seq) throw new Error(text);
    console.log([type, parameters.reason, parameters.media?.[0].channels].filter(Boolean).join(" "));
    if (type === "opened") {
      cut(1600).forEach((part) => socket.send(part));
      send("ping");
    }
    if (type === "pong" || type === "disconnect") send("close", { reason: "end" });
  });
  const nil = "00000000-0000-0000-0000-000000000000";
  const offer = (...channels) => ({ type: "audio", format: "PCMU", rate: 8000, channels });
  await opened;
  send("open", {
    organizationId: organization,
    conversationId: probe ? nil : options.call,
    participant: { id: probe ? nil : randomUUID(), ani: "tel:+15555550123", dnis: "tel:+15555550100" },
    media: [offer("external", "internal"), offer("internal"), offer("external")],
    customConfig: claim,
  });
}

async function mediaStream({ authToken, parameters }) {
  const socket = open({ "x-twilio-signature": twilio.getExpectedTwilioSignature(authToken, url, {}) });
  await once(socket, "open");
  let sequenceNumber = 0;
  const send = (event, body) =>
    socket.send(JSON.stringify({ event, sequenceNumber: String(++sequenceNumber), streamSid: "MZ1", [event]: body }));
  socket.send(JSON.stringify({ event: "connected", protocol: "Call", version: "1.0.0" }));
  const mediaFormat = { encoding: "audio/x-mulaw", sampleRate: 8000, channels: 1 };
  send("start", {
    callSid: options.call,
    streamSid: "MZ1",
    tracks: ["inbound"],
    mediaFormat,
    customParameters: parameters,
  });
  cut(160).forEach((part, at) =>
    send("media", {
      track: "inbound",
      chunk: String(at + 1),
      timestamp: String(20 * at),
      payload: part.toString("base64"),
    }),
  );
  send("stop", { callSid: options.call });
}

/** The audio is in whatever format the first message names. */
async function pcm({ protocol, login, first }) {
  const socket = open({ authorization: `Basic ${btoa(login)}` }, [protocol]);
  await once(socket, "open");
  socket.send(first);
  cut(333).forEach((part) => socket.send(part));
  socket.close(1000);
}

await { audiohook, twilio: mediaStream, pcm }[platform](options);

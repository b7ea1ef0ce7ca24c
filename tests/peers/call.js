// Enrols from two mu-law files and verifies the others: node call.js SIP-PORT RESOURCE FILE FILE FILE...
// A recognizer is given the challenge 409275 with the last.
"use strict";

const dgram = require("node:dgram");
const { EventEmitter, once } = require("node:events");
const { readFileSync } = require("node:fs");
const net = require("node:net");
const { setTimeout: sleep } = require("node:timers/promises");
const { builder, parser } = require("mrcp");
const sip = require("sip");

const HOST = "127.0.0.1";
const [sipPort, resource, ...files] = process.argv.slice(2);
const uri = `sip:mrcp@${HOST}:${sipPort}`;

async function boundSocket() {
  const socket = dgram.createSocket("udp4").bind(0, HOST);
  await once(socket, "listening");
  return socket;
}

function transact(request) {
  return new Promise((resolve) => sip.send(request, (response) => response.status >= 200 && resolve(response)));
}

// The package's own socket loses the second of two messages that arrive together.
function messagesOf(socket) {
  const messages = new EventEmitter();
  let unread = Buffer.alloc(0);
  socket.on("data", (data) => {
    unread = Buffer.concat([unread, data]);
    for (let length; (length = parser.get_msg_len(unread)) && length <= unread.length;) {
      const message = parser.parse_msg(unread.subarray(0, length));
      unread = unread.subarray(length);
      messages.emit(message.event_name ?? "response", message);
    }
  });
  return messages;
}

async function main() {
  const [rtp, spare] = [await boundSocket(), await boundSocket()];
  const { port } = spare.address();
  await once(spare.close(), "close");
  // With its own address as its public one, the package would answer our requests itself.
  sip.start({ address: HOST, port, publicAddress: "localhost", tcp: false }, () => {});

  const offer = [
    "v=0",
    `o=- 1 1 IN IP4 ${HOST}`,
    "s=-",
    `c=IN IP4 ${HOST}`,
    "t=0 0",
    "m=application 9 TCP/MRCPv2 1",
    "a=setup:active",
    "a=connection:new",
    `a=resource:${resource}`,
    "a=cmid:1",
    `m=audio ${rtp.address().port} RTP/AVP 0`,
    "a=sendonly",
    "a=mid:1",
    "",
  ];
  const dialog = {
    to: { uri },
    from: { uri: "sip:node@localhost", params: { tag: "node" } },
    "call-id": `node-${port}`,
  };
  const request = (method, seq, more = {}) => ({ method, uri, headers: { ...dialog, cseq: { method, seq }, ...more } });
  const invite = request("INVITE", 1, {
    contact: [{ uri: `sip:localhost:${port}` }],
    "content-type": "application/sdp",
  });
  const answer = await transact({ ...invite, content: offer.join("\r\n") });
  dialog.to = answer.headers.to;
  sip.send(request("ACK", 1));

  const found = (pattern) => pattern.exec(answer.content)[1];
  const control = net.connect(Number(found(/m=application (\d+)/)), HOST);
  const messages = messagesOf(control);
  let [requestId, sequence] = [0, 0];

  async function ask(method, headers = {}, body = undefined) {
    const channel = { "channel-identifier": found(/a=channel:(\S+)/) };
    control.write(builder.build_request(method, ++requestId, { ...channel, ...headers }, body));
    const [response] = await once(messages, "response");
    if (response.status_code !== 200) throw new Error(`${method}: ${JSON.stringify(response)}`);
  }

  async function speak(file, grammar) {
    if (grammar) await ask("RECOGNIZE", { "cancel-if-queue": false, "content-type": "text/uri-list" }, grammar);
    else await ask("VERIFY");
    const completion = once(messages, grammar ? "RECOGNITION-COMPLETE" : "VERIFICATION-COMPLETE");
    for (let audio = readFileSync(file); audio.length >= 160; audio = audio.subarray(160)) {
      const header = Buffer.from("800000000000000000000007", "hex");
      header.writeUInt16BE(++sequence, 2);
      header.writeUInt32BE(sequence * 160, 4);
      rtp.send([header, audio.subarray(0, 160)], Number(found(/m=audio (\d+)/)), HOST);
      await sleep(4);
    }
    return (await completion)[0].body;
  }

  async function useVerifier() {
    const claim = { "repository-uri": "default", "voiceprint-identifier": "node", "num-max-verification-phrases": 1 };
    await ask("START-SESSION", { ...claim, "verification-mode": "train" });
    await speak(files[0]);
    await speak(files[1]);
    await ask("END-SESSION");
    for (const file of files.slice(2)) {
      await ask("START-SESSION", { ...claim, "verification-mode": "verify" });
      console.log(/<cumulative>.*?<decision>(\w+)/s.exec(await speak(file))[1]);
    }
  }

  async function useRecognizer() {
    for (const [place, file] of files.entries()) {
      const challenge = place === files.length - 1 ? ";digits=409275" : "";
      const grammar = `builtin:speech/${place < 2 ? "enrol" : "verify"}?repository=default;voiceprint=node${challenge}`;
      console.log(/<decision>(\w+)/.exec(await speak(file, grammar))[1]);
    }
  }

  await (resource === "speechrecog" ? useRecognizer() : useVerifier());
  console.log("BYE", (await transact(request("BYE", 2))).status);
  process.exit(0);
}

setTimeout(() => process.exit(1), 90_000);
main();

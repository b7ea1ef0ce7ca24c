// Reads events with other people's libraries.
//   node events.mjs URL follow AFTER COUNT   prints so many server-sent events, with the token in TOKEN
//   node events.mjs URL verify SECRET HEADERS   checks the post on standard input, and prints its type

import { text } from "node:stream/consumers";
import { EventSource } from "eventsource";
import { Webhook } from "standardwebhooks";

const [url, task, first, second] = process.argv.slice(2);

if (task === "verify") {
  console.log(new Webhook(first).verify(await text(process.stdin), JSON.parse(second)).type);
} else {
  const withToken = (input, init) =>
    fetch(input, { ...init, headers: { ...init.headers, Authorization: `Bearer ${process.env.TOKEN}` } });
  const source = new EventSource(`${url}/v1/events?after=${first}`, { fetch: withToken });
  let left = Number(second);
  setTimeout(() => process.exit(1), 120_000).unref();
  for (const type of ["verdict", "watchlist-hit", "lock-out", "duplicate-voice"])
    source.addEventListener(type, ({ data, lastEventId }) => {
      const event = JSON.parse(data);
      if (String(event.id) !== lastEventId) throw new Error(data);
      console.log(`${type} ${event.voiceprint} ${event.decision ?? ""}`.trim());
      if (--left === 0) source.close();
    });
}

// Events as they happen, as other systems are told of them.

import { send } from "./api.js";
import { keepLooking, redraw } from "./controls.js";
import { box, callerLink, failure, h, table, verdict, when } from "./dom.js";

/**
 * @typedef {{id: number, type: string, at: string, client: string, repository: string, voiceprint: string,
 *   decision?: string}} Happening
 */

const MOST_SHOWN = 20;
const RECONNECT_MS = 2000;

/** @type {(events: Happening[]) => HTMLElement} */
const listOf = (events) =>
  table(
    events,
    {
      Event: (it) => (it.decision ? verdict(it.decision) : h("span", { class: "whole" }, it.type)),
      Voiceprint: (it) => it.voiceprint && callerLink(it.repository, it.voiceprint),
      Repository: (it) => it.repository,
      Client: (it) => it.client,
      Time: (it) => when(it.at),
    },
    "None since this page was opened.",
  );

/** An EventSource cannot send a token, so the stream is read by hand. @type {(left: AbortSignal) => Promise<HTMLElement>} */
export function eventFeed(left) {
  /** @type {Happening[]} */
  let events = [];
  let after = "";
  const place = box("stack");
  return new Promise((resolve) => {
    const follow = async () => {
      const response = await send("GET", ["events"], { query: { after }, signal: left });
      const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
      let unread = "";
      for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
        const blocks = (unread + chunk.value).split("\n\n");
        unread = blocks.pop() ?? "";
        for (const line of blocks.flatMap((block) => block.split("\n"))) {
          if (line.startsWith("id:")) after = line.slice(3).trim();
          if (line.startsWith("data:")) events = [JSON.parse(line.slice(5)), ...events].slice(0, MOST_SHOWN);
        }
        redraw(place, listOf(events));
        resolve(place);
      }
    };
    keepLooking(left, RECONNECT_MS, () => follow().catch((error) => (redraw(place, failure(error)), resolve(place))));
  });
}

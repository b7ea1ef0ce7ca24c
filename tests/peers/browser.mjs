// Headless Chromium, which can reach only loopback.

import { execSync } from "node:child_process";
import { chromium } from "playwright-core";

export const launch = (...args) =>
  chromium.launch({
    executablePath: execSync("command -v chromium", { encoding: "utf8" }).trim(),
    args: [...args, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"],
  });

import { chromium } from "playwright-core";
import { findProgram } from "../../scripts/rig/find-program";
import { onTestEnd } from "./cleanup";
import { describeNeeding } from "./programs";

const executablePath = findProgram("chromium");

/** A suite with one Chromium. `open` gives a page, and fails the test if that page meets a script or policy error. */
export function describeWithBrowser(name, suite) {
  describeNeeding("Chromium", executablePath, name, () => {
    let browser;
    beforeAll(async () => {
      browser = await chromium.launch({ executablePath });
    });
    afterAll(() => browser?.close());
    suite(async (url, options = {}) => {
      const context = await browser.newContext({ viewport: { width: 1280, height: 900 }, ...options });
      const page = await context.newPage();
      const problems = [];
      page.on("pageerror", (error) => problems.push(error.message));
      page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && problems.push(message.text()));
      page.on("request", (request) => request.url().startsWith(new URL(url).origin) || problems.push(request.url()));
      onTestEnd(async () => {
        await context.close();
        expect(problems).toEqual([]);
      });
      await page.goto(url);
      return page;
    });
  });
}

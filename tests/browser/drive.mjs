// node drive.mjs URL STEPS: uses the viewer in Chromium, and prints what it shows after each step.

import { appendFile } from "node:fs/promises";
import { chromium } from "playwright-core";

const [url, steps] = [process.argv[2], JSON.parse(process.argv[3])];
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM });
const page = await browser.newPage({ viewport: { width: 1000, height: 800 } });
const [requests, errors, views] = [[], [], []];
page.context().on("request", (request) => requests.push(`${request.method()} ${request.url()}`));
page.on("pageerror", (error) => errors.push(String(error)));
// Notes each read of traces and its answer, the questions still open, and the text on the canvas.
await page.addInitScript(() => {
  Object.assign(window, { waiting: 0, reads: [], drawn: [] });
  const { postMessage } = Worker.prototype;
  Worker.prototype.postMessage = function (message, ports) {
    if (message.action === "traces") window.reads.push(message.values[0].rows[0]);
    postMessage.call(this, message, ports);
  };
  const Channel = MessageChannel;
  window.MessageChannel = function () {
    const channel = new Channel();
    window.waiting++;
    channel.port1.addEventListener("message", ({ data }) => {
      if (data.result?.[0]?.label) window.traces = data.result;
      setTimeout(() => window.waiting--, 50);
    });
    return channel;
  };
  const { arc } = Path2D.prototype;
  Path2D.prototype.arc = function (...values) {
    window.marks++;
    arc.apply(this, values);
  };
  const { clearRect, fillText } = CanvasRenderingContext2D.prototype;
  CanvasRenderingContext2D.prototype.clearRect = function (...values) {
    Object.assign(window, { drawn: [], marks: 0 });
    clearRect.apply(this, values);
  };
  CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
    const isYTick = this.textAlign === "right";
    window.drawn.push({ text, isYTick, isCut: isYTick && this.measureText(text).width > x });
    fillText.call(this, text, x, y);
  };
});
await page.goto(url);

const actions = {
  block: (pattern) => page.context().route(pattern, (route) => route.fulfill({ status: 404 })),
  append: (path) => appendFile(path, "more"),
  async zoom() {
    const { x, y, width } = await page.locator(".u-over").boundingBox();
    await page.mouse.move(x + 5, y + 50);
    await page.mouse.down();
    await page.mouse.move(x + width / 4, y + 50, { steps: 5 });
    await page.mouse.up();
  },
  scroll: (top) => page.$eval("#list", (list, top) => list.scrollTo({ top }), top),
  unzoom: () => page.dblclick(".u-over"),
  hide: (label) => page.locator(".u-label").getByText(label, { exact: true }).click(),
  async dropFolder(path) {
    const session = await page.context().newCDPSession(page);
    const data = { items: [], files: [path], dragOperationsMask: 1 };
    for (const type of ["dragEnter", "dragOver", "drop"]) {
      await session.send("Input.dispatchDragEvent", { type, x: 200, y: 60, data });
    }
  },
  choose: (path) => page.setInputFiles("#file", path),
  async drop(path) {
    await page.evaluate(() =>
      document.body.insertAdjacentHTML("beforeend", "<input type=file id=x>"),
    );
    await page.setInputFiles("#x", path);
    await page.$eval("#x", (input) => {
      const dataTransfer = new DataTransfer();
      dataTransfer.items.add(input.files[0]);
      input.remove();
      document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    });
  },
  click: (name) => page.getByRole("button", { name, exact: true }).click(),
  type: ([label, text]) =>
    page
      .getByLabel(label)
      .fill(text)
      .then(() => page.keyboard.press("Enter")),
  // All the clicks come before the reader can answer the first.
  hurry: (clicks) =>
    page.$eval(
      "#row-on",
      (button, clicks) => {
        window.reads = [];
        for (let done = 0; done < clicks; done++) button.click();
        const { textContent } = document.getElementById("status");
        window.meanwhile = [textContent, document.querySelectorAll("canvas").length];
      },
      clicks,
    ),
  hover: () => page.hover(".u-over"),
  width: (width) => page.setViewportSize({ width, height: 800 }),
  picture: (path) => page.screenshot({ path }),
};
for (const [action, value] of steps) {
  await actions[action](value);
  // Twice, because rows that a frame brings into view have their ratios asked for after it.
  for (let turn = 0; turn < 2; turn++) {
    await page.waitForFunction(() => window.waiting === 0);
    await page.evaluate(
      () => new Promise((done) => requestAnimationFrame(() => setTimeout(done, 50))),
    );
  }
  const view = () => ({
    summary: document.getElementById("summary").textContent,
    status: document.getElementById("status").textContent,
    text: document.body.innerText,
    chosen: document.getElementById("file").files.length,
    rows: [...document.querySelectorAll("#datasets tr")].map((row) =>
      [...row.cells].map((cell) => cell.textContent),
    ),
    traces: document.querySelector("#plot canvas")
      ? window.traces.map(({ values }) => Array.from(values, Number))
      : null,
    readout: [...document.querySelectorAll(".u-value")].map((cell) => cell.textContent),
    width: document.querySelector("#plot canvas")?.clientWidth,
    bottom: document.querySelector(".u-legend")?.getBoundingClientRect().bottom + scrollY,
    scrolled: document.getElementById("list").scrollTop,
    marks: window.marks,
    images: document.images.length,
    drawn: window.drawn,
    reads: window.reads,
    meanwhile: window.meanwhile,
  });
  views.push(await page.evaluate(view));
}
await browser.close();
console.log(JSON.stringify({ requests, errors, views }));

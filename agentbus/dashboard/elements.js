// Make the page's elements. Users' text goes only into text nodes, so it cannot inject markup.
"use strict";

const TONES = {
  __proto__: null,
  OK: "good", WARN: "warn", STALE: "bad", DEAD: "bad",
  WORKING: "busy", IN_REVIEW: "warn", APPROVED: "good", COMPLETED: "good",
  CONFLICTED: "bad", FAILED: "bad",
  Checking: "busy", "Pull request": "warn", Stalled: "warn", "Red target": "bad", Refused: "bad",
};
// These characters are invisible, or move the text around them. Tabs and line breaks are kept.
const UNSAFE = /(?![\t\n])[\p{Cc}\p{Cs}\p{Bidi_Control}\u200b\u2028\u2029\u2060\ufeff\u{e0000}-\u{e007f}]/gu;
const drawn = {};

const byId = (id) => document.getElementById(id);
const quiet = (text) => make("span", "quiet", text);
const badge = (text, tone = TONES[text]) => make("span", `badge ${tone ?? ""}`, text);

// Write a character as the terminal's commands do, such as \x1b or \u202e.
function escaped(character) {
  if (character === "\r") return "\\r";
  const code = character.codePointAt(0);
  const [letter, digits] = code < 0x100 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
  return `\\${letter}${code.toString(16).padStart(digits, "0")}`;
}

function fill(element, children) {
  for (const child of children) {
    if (child !== null && child !== undefined) element.append(child.replace?.(UNSAFE, escaped) ?? child);
  }
  return element;
}

function make(tag, className, ...children) {
  return fill(Object.assign(document.createElement(tag), { className }), children);
}

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return fill(element, children);
}

// Return a sentence of the server's, with the commands that it quotes set as code.
function sentence(text, className = "quiet") {
  return make("p", `text ${className}`, ...text.split("`").map((part, i) => (i % 2 ? make("code", "", part) : part)));
}

function focusTask(area, name) {
  [...area.querySelectorAll("[data-task]")].find((each) => each.dataset.task === name)?.focus({ preventScroll: true });
}

// Redraw an element only if its data has changed, so that a selection survives. The focus stays on its task.
function draw(id, data, build) {
  const [area, text] = [byId(id), JSON.stringify(data)];
  if (drawn[id] === text) return;
  drawn[id] = text;
  const focused = area.contains(document.activeElement) && document.activeElement.dataset.task;
  const children = [data.error ? sentence(data.error) : build(data)].flat();
  area.replaceChildren(fill(new DocumentFragment(), children));
  if (focused) focusTask(area, focused);
}

function table(headers, rows, ifEmpty) {
  if (!rows.length) return make("p", "quiet", ifEmpty);
  const row = (tag) => (cells) => make("tr", "", ...cells.map((cell) => make(tag, "", cell)));
  return make("table", "", row("th")(headers), ...rows.map(row("td")));
}

function lines(messages) {
  if (!messages.length) return make("p", "quiet", "No message matches.");
  return messages.map((each) => make(
    "div", "line",
    make("time", "quiet", new Date(each.ts).toLocaleTimeString([], { hour12: false })),
    make("div", "clip", make("strong", "", each.from), quiet(` → ${each.to ?? "everyone"}`)),
    make("div", "text", badge(each.type), each.about && quiet(` ${each.about}`), ` ${each.text}`),
  ));
}

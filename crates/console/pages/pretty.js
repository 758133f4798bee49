// JSON laid out for reading. Its tokens are kept as they were spelled, so a long number loses no digit.

import { make } from "./dom.js";

const TOKEN = /"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s{}[\],:]+/g;
/** Deeper levels are indented no further, or the spaces would outgrow the text. */
const MAX_INDENT = 32;
/** Tokens that are given a colour, each of which costs an element. */
const MAX_COLOURED = 10_000;

/**
 * @param {string} text
 * @returns {DocumentFragment | null} Nothing, unless it is JSON.
 */
export function prettyJson(text) {
  try {
    JSON.parse(text);
  } catch {
    return null;
  }
  const [tokens, out] = [text.match(TOKEN) ?? [], document.createDocumentFragment()];
  let [depth, plain] = [0, ""];
  const newLine = () => `\n${"  ".repeat(Math.min(depth, MAX_INDENT))}`;
  tokens.forEach((token, at) => {
    if (token === "{" || token === "[") {
      depth += 1;
      plain += token + newLine();
    } else if (token === "}" || token === "]") {
      depth -= 1;
      plain += newLine() + token;
    } else if (token === "," || token === ":") {
      plain += token + (token === "," ? newLine() : " ");
    } else if (at > MAX_COLOURED || /^[{[]/.test(token)) {
      plain += token;
    } else {
      const tone = tokens[at + 1] === ":" ? "accent" : token.startsWith('"') ? "good" : "unsure";
      out.append(plain, make("span", `token ${tone}`, token));
      plain = "";
    }
  });
  out.append(plain);
  return out;
}

"use strict";

const contents = JSON.parse(document.getElementById("contents").textContent);
const position = new Map(contents.attributes.map((attribute, place) => [attribute.name, place]));
const CURVE_STEPS = 40;
const FAR = 0.25; // of an attribute's fitted range

// Demand. An agent is one vector of tastes, and arrays of numbers have the agents on their last axis.

function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Float32Array(bytes.buffer);
}

const tastes = unpacked(contents.tastes);
const scales = unpacked(contents.scales);
const weights = unpacked(contents.weights);
const agents = scales.length;

const OPERATIONS = {
  Add: (x, y) => x + y,
  Sub: (x, y) => x - y,
  Mult: (x, y) => x * y,
  Div: (x, y) => x / y,
  Pow: (x, y) => x ** y,
  UAdd: (x) => x,
  USub: (x) => -x,
  // Labels are text, so a label that is a number must equal that number.
  Eq: (x, y) => Number(x == y),
  NotEq: (x, y) => Number(x != y),
  Lt: (x, y) => Number(x < y),
  LtE: (x, y) => Number(x <= y),
  Gt: (x, y) => Number(x > y),
  GtE: (x, y) => Number(x >= y),
  BitAnd: (x, y) => x & y,
  BitOr: (x, y) => x | y,
  I: (x) => x,
  abs: Math.abs,
  exp: Math.exp,
  log: Math.log,
  log1p: Math.log1p,
  log2: Math.log2,
  log10: Math.log10,
  maximum: Math.max,
  minimum: Math.min,
  sqrt: Math.sqrt,
};

function valueOf([kind, ...operands], product) {
  if (kind === "constant") return operands[0];
  if (kind === "column") return product.values[position.get(operands[0])];
  if (kind === "level") return Number(product.values[position.get(operands[0])] === operands[1]);
  return OPERATIONS[kind](...operands.map((operand) => valueOf(operand, product)));
}

function termsOf(terms, product) {
  return terms.map((factors) => factors.reduce((total, factor) => total * valueOf(factor, product), 1));
}

function utilitiesOf(product) {
  const utilities = new Float64Array(agents).fill(product.xi);
  termsOf(contents.terms, product).forEach((value, term) => {
    if (value === 0) return;
    for (let agent = 0; agent < agents; agent++) utilities[agent] += value * tastes[term * agents + agent];
  });
  return utilities.map((utility, agent) => utility * scales[agent]);
}

// Each nest has its rho, and the places of its products.
function nestsOf(products) {
  const { of, labels, rho } = contents.nests;
  const nests = new Map();
  products.forEach((product, place) => {
    const code = labels.indexOf(String(valueOf(of, product)));
    if (!nests.has(code)) nests.set(code, { rho: rho[code] ?? null, places: [] });
    nests.get(code).places.push(place);
  });
  return [...nests.values()];
}

// Of the products, and then of the outside good.
function sharesOf(utilities, nests, segment) {
  const shares = new Float64Array(utilities.length + 1);
  const within = new Float64Array(utilities.length);
  const logsums = new Float64Array(nests.length);
  const outside = contents.outside === null ? -Infinity : 0;
  for (let agent = 0; agent < agents; agent++) {
    const weight = weights[segment * agents + agent];
    if (weight === 0) continue;
    let top = outside;
    for (let nest = 0; nest < nests.length; nest++) {
      const { rho, places } = nests[nest];
      const softness = 1 - (rho ?? 0);
      let highest = -Infinity;
      for (const place of places) highest = Math.max(highest, utilities[place][agent]);
      let sum = 0;
      for (const place of places) sum += within[place] = Math.exp((utilities[place][agent] - highest) / softness);
      for (const place of places) within[place] /= sum;
      logsums[nest] = highest + softness * Math.log(sum);
      top = Math.max(top, logsums[nest]);
    }
    let total = Math.exp(outside - top);
    for (const logsum of logsums) total += Math.exp(logsum - top);
    for (let nest = 0; nest < nests.length; nest++) {
      const ofNest = (weight * Math.exp(logsums[nest] - top)) / total;
      for (const place of nests[nest].places) shares[place] += ofNest * within[place];
    }
    shares[utilities.length] += (weight * Math.exp(outside - top)) / total;
  }
  return shares;
}

// Why these products have no shares, or "" if they do.
function faultOf(products) {
  for (const product of products) {
    const blank = product.values.findIndex((value) => Number.isNaN(value));
    if (blank >= 0) return `${product.name} needs a number for ${contents.attributes[blank].name}.`;
    if (!termsOf(contents.terms, product).every(Number.isFinite)) {
      return `The model is not defined at the numbers of ${product.name}. Try some nearer to the study's.`;
    }
    if (termsOf(contents.unseen, product).some((value) => value !== 0)) {
      return `The study never had the combination of ${product.name}, so it cannot tell its share.`;
    }
  }
  // In the study, each of these sums of terms was the same for all alternatives.
  const terms = products.map((product) => termsOf([...contents.terms, ...contents.references], product));
  for (const relation of contents.relations) {
    const sums = terms.map((values) => values.reduce((sum, value, term) => sum + value * relation[term], 0));
    const usual = contents.outside === null ? sums[0] : 0;
    if (sums.some((sum) => Math.abs(sum - usual) > 1e-6 * (1 + Math.abs(usual)))) {
      return "The study never had these levels together, so it cannot tell their effects apart.";
    }
  }
  if (nestsOf(products).some(({ rho, places }) => rho === null && places.length > 1)) {
    return "The study never had two products of this kind together, so it cannot tell how they compete.";
  }
  return "";
}

function extrapolations(products) {
  return products.flatMap((product) =>
    contents.attributes.flatMap(({ name, low, high }, place) => {
      const value = product.values[place];
      if (!(Math.max(low - value, value - high) > FAR * (high - low))) return [];
      return `The ${name} of ${product.name} lies far outside the study's ${rounded(low)} to ${rounded(high)}.`;
    }),
  );
}

// The share and the profit per choice of the product at this place, over the study's range of prices.
function curveOf(products, utilities, place, cost, segment) {
  const column = position.get(contents.price);
  const { low, high, labels } = contents.attributes[column];
  const steps = Array.from({ length: CURVE_STEPS + 1 }, (_, step) => low + ((high - low) * step) / CURVE_STEPS);
  const points = [];
  for (const price of labels ?? steps) {
    const priced = { ...products[place], values: [...products[place].values] };
    priced.values[column] = price;
    const shelf = products.map((product, other) => (other === place ? priced : product));
    if (faultOf(shelf) || Number.isNaN(Number(price))) continue;
    const moved = utilities.map((values, other) => (other === place ? utilitiesOf(priced) : values));
    const share = sharesOf(moved, nestsOf(shelf), segment)[place];
    points.push({ price: Number(price), share, profit: share * (price - cost) });
  }
  return points.sort((first, second) => first.price - second.price);
}

// The page. Names are only ever added as text.

const byId = (id) => document.getElementById(id);
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const rounded = (value) => String(Number(value.toPrecision(3)));

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function drawn(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function say(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}

function offer(select, labels, chosen) {
  select.replaceChildren(...labels.map((label) => element("option", {}, label)));
  select.selectedIndex = Math.max(Math.min(chosen, labels.length - 1), 0);
  return select;
}

// One list for several dummies.
function codedControl(product, { name, labels, places, rows }) {
  const chosen = rows.findIndex((row) => row.every((value, column) => product.values[places[column]] === value));
  const select = offer(element("select", {}), labels, chosen);
  select.addEventListener("input", () => {
    places.forEach((place, column) => (product.values[place] = rows[select.selectedIndex][column]));
    showShares();
  });
  return element("label", {}, element("span", {}, name), select);
}

function control(product, { name, labels, low, hidden }, place) {
  const coded = contents.coded.find(({ places }) => places.includes(place));
  if (coded) return coded.places[0] === place ? codedControl(product, coded) : [];
  if (hidden) return [];
  const value = product.values[place];
  // A number with labels is a yes or a no.
  const values = low === undefined ? labels : [0, 1];
  let input = element("input", { type: "number", step: "any", value });
  let read = () => input.valueAsNumber;
  if (labels && values.includes(value)) {
    input = offer(element("select", {}), labels, values.indexOf(value));
    read = () => values[input.selectedIndex];
  }
  input.addEventListener("input", () => {
    product.values[place] = read();
    showShares();
  });
  return element("label", {}, element("span", {}, name), input);
}

function card(product, place) {
  const name = element("input", { value: product.name });
  name.setAttribute("aria-label", "Name");
  name.addEventListener("input", () => {
    product.name = name.value;
    showShares();
  });
  const copy = element("button", { type: "button" }, "Copy");
  copy.addEventListener("click", () => {
    showProducts([...products, { ...structuredClone(product), name: `${product.name} (copy)` }]);
  });
  const remove = element("button", { type: "button", disabled: products.length === 1 }, "Remove");
  remove.addEventListener("click", () => showProducts(products.filter((_, other) => other !== place)));
  return element(
    "div",
    { className: "product" },
    element("header", {}, name, element("span", { className: "share" })),
    ...contents.attributes.flatMap((attribute, column) => control(product, attribute, column)),
    element("footer", {}, copy, remove),
  );
}

function ticks(low, high) {
  const rough = (high - low) / 4 || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.75);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, count) => (first + count) * step);
}

function chart(points, figure, title, format, best, now) {
  const [width, height, left, right, top, bottom] = [360, 230, 48, 14, 28, 40];
  const prices = points.map((point) => point.price);
  const values = points.map((point) => point[figure]);
  const [cheapest, dearest] = [prices[0], prices.at(-1)];
  const [lowest, highest] = [Math.min(0, ...values), Math.max(0, ...values) * 1.08];
  const x = (price) => left + ((price - cheapest) / (dearest - cheapest)) * (width - left - right);
  const y = (value) => height - bottom - ((value - lowest) / (highest - lowest || 1)) * (height - top - bottom);
  const parts = [drawn("text", { x: 0, y: 14, "font-weight": 600, "font-size": 14 }, title)];
  for (const value of ticks(lowest, highest)) {
    parts.push(drawn("line", { class: "grid", x1: left, x2: width - right, y1: y(value), y2: y(value) }));
    parts.push(drawn("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)));
  }
  for (const price of ticks(cheapest, dearest)) {
    parts.push(drawn("text", { x: x(price), y: height - bottom + 16, "text-anchor": "middle" }, rounded(price)));
  }
  parts.push(drawn("text", { x: (left + width - right) / 2, y: height - 4, "text-anchor": "middle" }, contents.price));
  if (cheapest <= now && now <= dearest) {
    parts.push(drawn("line", { class: "now", x1: x(now), x2: x(now), y1: top, y2: height - bottom }));
  }
  const path = points.map((point) => `${x(point.price)},${y(point[figure])}`).join(" ");
  parts.push(drawn("polyline", { class: "curve", points: path }));
  parts.push(drawn("circle", { class: "best", cx: x(best.price), cy: y(best[figure]), r: 5 }));
  return drawn("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title }, ...parts);
}

function showCurve(utilities, segment) {
  const place = byId("priced").selectedIndex;
  const points = curveOf(products, utilities, place, byId("cost").valueAsNumber || 0, segment);
  if (points.length < 2 || points[0].price === points.at(-1).price) return;
  const best = points.reduce((first, second) => (second.profit > first.profit ? second : first));
  const found = `${rounded(best.price)}, with a share of ${percent(best.share)}`;
  let verdict = `Profit is greatest at about ${found}.`;
  if (best === points[0] || best === points.at(-1)) {
    const end = best === points[0] ? "lowest" : "highest";
    verdict = `Profit is greatest at the study's ${end} price, ${found}. The best price may lie beyond it.`;
  }
  say("best", `${verdict} The dot marks that profit, and the dashed line the present price.`);
  const now = Number(products[place].values[position.get(contents.price)]);
  byId("charts").replaceChildren(
    chart(points, "share", "Share", (share) => `${rounded(100 * share)}%`, best, now),
    chart(points, "profit", "Profit per choice", rounded, best, now),
  );
}

function showShares() {
  const fault = faultOf(products);
  const far = extrapolations(products);
  const names = products.map((product) => product.name);
  const onCards = document.querySelectorAll(".product .share");
  say("fault", fault);
  say("far", far.length ? `${far.join(" ")} The shares are extrapolations.` : "");
  offer(byId("priced"), names, byId("priced").selectedIndex);
  clearTimeout(waitingCurve);
  say("best", "");
  if (fault) {
    for (const id of ["shares", "charts"]) byId(id).replaceChildren();
    for (const share of onCards) share.textContent = "";
    return;
  }
  const segment = byId("segment").selectedIndex;
  const utilities = products.map(utilitiesOf);
  const shares = sharesOf(utilities, nestsOf(products), segment);
  const rows = (contents.outside === null ? names : [...names, contents.outside]).flatMap((name, place) => {
    const bar = element("div", { className: place < names.length ? "bar" : "bar outside" });
    bar.style.width = `${100 * shares[place]}%`;
    return [element("div", {}, name), element("div", { className: "share" }, percent(shares[place])), bar];
  });
  byId("shares").replaceChildren(...rows);
  onCards.forEach((share, place) => (share.textContent = percent(shares[place])));
  // The curve takes far longer, so it waits for a pause in typing.
  if (contents.price !== null) waitingCurve = setTimeout(showCurve, 150, utilities, segment);
}

function showProducts(shown) {
  products = shown;
  byId("products").replaceChildren(...products.map(card));
  showShares();
}

let products = [];
let waitingCurve;

byId("about").textContent = contents.about;
byId("doubts").hidden = !contents.warnings.length;
byId("doubts").open = !contents.converged;
byId("doubts").firstChild.textContent = "Read the fit's warnings before you use these figures";
byId("doubts").lastChild.append(...contents.warnings.map((warning) => element("li", {}, warning)));
byId("segments").hidden = contents.segments.length === 1;
byId("pricing").hidden = contents.price === null;
offer(byId("segment"), contents.segments, 0);
for (const id of ["segment", "priced", "cost"]) byId(id).addEventListener("input", showShares);
byId("reset").addEventListener("click", () => showProducts(structuredClone(contents.products)));
showProducts(structuredClone(contents.products));

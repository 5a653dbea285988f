"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const frame = { left: 56, right: 380, top: 14, bottom: 236 };

function add(svg, tag, attributes, text = "") {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  svg.append(element);
}

function roundTicks(high, low = 0) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((k) => k * power).find((size) => (high - low) / size <= 5);
  const first = Math.ceil(low / step);
  const count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, k) => Number(((first + k) * step).toPrecision(6)));
}

function wholeTicks(low, high) {
  const ticks = [];
  for (let tick = high; tick >= low; tick -= Math.max(1, Math.ceil((high - low) / 6))) ticks.push(tick);
  return ticks;
}

// Each series is a list of [x, mean, standard error], with a null mean where a run diverged.
function chart(name, chosen, others, axis) {
  const [svg, scale] = [byId(name), data.scales[name]];
  const level = (value) => (scale.log ? Math.log10(Math.max(value, scale.floor)) : value);
  const [bottom, top] = [scale.floor, scale.ceiling].map(level);
  const x = (value) => frame.left + ((value - axis.low) / (axis.high - axis.low)) * (frame.right - frame.left);
  const share = (value) => Math.min(1, Math.max(0, (level(value ?? Infinity) - bottom) / (top - bottom)));
  const y = (value) => frame.bottom - share(value) * (frame.bottom - frame.top);
  const trace = (points) => points.map(([at, value]) => `${x(at)},${y(value)}`).join(" ");
  const centred = { "text-anchor": "middle" };
  svg.replaceChildren();
  add(svg, "path", { class: "axis", d: `M${frame.left},${frame.top}V${frame.bottom}H${frame.right}` });
  for (const tick of axis.ticks) add(svg, "text", { x: x(tick), y: frame.bottom + 17, ...centred }, axis.format(tick));
  const ticks = scale.log ? wholeTicks(Math.ceil(bottom), Math.floor(top)).map((k) => Number(`1e${k}`)) : roundTicks(top, bottom);
  for (const tick of ticks) add(svg, "text", { x: frame.left - 6, y: y(tick) + 4, "text-anchor": "end" }, tick >= 1e5 ? tick.toExponential() : tick);
  add(svg, "text", { x: 218, y: 274, ...centred }, axis.name);
  add(svg, "text", { transform: "translate(14 125) rotate(-90)", ...centred }, scale.name);
  for (const series of others) add(svg, "polyline", { class: "other", points: trace(series) });
  const inside = chosen.filter(([, mean]) => share(mean) < 1);
  const edge = (sign) => inside.map(([at, mean, stderr]) => [at, mean + sign * (stderr ?? 0)]);
  add(svg, "polygon", { class: "band", points: trace([...edge(1), ...edge(-1).reverse()]) });
  add(svg, "polyline", { class: "chosen", points: trace(chosen) });
  for (const [at, mean] of chosen) {
    if (share(mean) === 1) add(svg, "text", { class: "mark", x: x(at), y: frame.top - 2, ...centred }, mean === null ? "×" : "▲");
    else if (chosen.length < 40) add(svg, "circle", { class: "mark", cx: x(at), cy: y(mean), r: 2.5 });
  }
}

function powerOfTwo(exponent) {
  return "2" + [...String(exponent)].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit] ?? "⁻").join("");
}

function draw() {
  const { winners, alpha } = data.labels[byId("algorithm").selectedIndex];
  const winner = winners[byId("lambda").selectedIndex];
  const others = (name) => winners.filter((other) => other !== winner).map((other) => other[name]);
  const exponents = winners.flatMap((other) => other.sensitivity.map(([exponent]) => exponent));
  byId("chosen").textContent = `The best setting, with its ${data.scales.sensitivity.name} as in the tables above. ${winner.summary}`;
  byId("sensitivity").style.display = exponents.length ? "" : "none"; // Some algorithms have no α.
  if (exponents.length) {
    const low = Math.floor(exponents.reduce((a, b) => Math.min(a, b)));
    const high = Math.ceil(exponents.reduce((a, b) => Math.max(a, b)));
    chart("sensitivity", winner.sensitivity, others("sensitivity"), {
      low: low - 0.5, high: high + 0.5, ticks: wholeTicks(low, high), format: powerOfTwo, name: alpha,
    });
  }
  chart("learning", winner.learning, others("learning"), {
    low: 0, high: data.steps, ticks: roundTicks(data.steps), format: (step) => step.toLocaleString("en"), name: data.unit,
  });
}

function chooseAlgorithm() {
  const before = byId("lambda").value;
  const lambdas = data.labels[byId("algorithm").selectedIndex].winners.map((winner) => winner.lambda);
  byId("lambda").replaceChildren(...lambdas.map((lambda) => new Option(lambda)));
  byId("lambda").selectedIndex = Math.max(0, lambdas.indexOf(before));
  draw();
}

byId("algorithm").append(...data.labels.map((label) => new Option(label.title)));
byId("algorithm").addEventListener("change", chooseAlgorithm);
byId("lambda").addEventListener("change", draw);
chooseAlgorithm();

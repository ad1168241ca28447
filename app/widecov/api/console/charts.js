// The figures of an estimate.

const PROFILE = { width: 400, height: 44 };

// As the style sheet has it for the present colour scheme.
function color(name) {
  const hex = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

function addTo(svg, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
  return node;
}

export const short = (value, digits = 4) =>
  value !== 0 && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-3)
    ? value.toExponential(Math.min(digits - 1, 2))
    : String(Number(value.toPrecision(digits)));

// Correlations of `fullest` or more get the full colour.
export function drawHeatMap(canvas, matrix, order, fullest) {
  canvas.width = canvas.height = order.length;
  const [negative, zero, positive] = ["negative", "surface", "positive"].map(color);
  const image = new ImageData(order.length, order.length);
  order.flatMap((i) => order.map((j) => matrix[i][j])).forEach((value, index) => {
    const strength = Math.min(Math.abs(value) / fullest, 1);
    const mixed = (value < 0 ? negative : positive).map((end, k) => zero[k] + (end - zero[k]) * strength);
    image.data.set([...mixed, 255], 4 * index);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// A vector's entries in the order of the file. Each stroke spans those that share its place.
export function drawProfile(parent, vector) {
  const { width, height } = PROFILE;
  const svg = addTo(parent, "svg", { viewBox: `0 0 ${width} ${height}`, "aria-hidden": true });
  const count = Math.min(vector.length, width);
  const largest = vector.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const strokes = { positive: "", negative: "" };
  for (let place = 0; place < count; place++) {
    const some = vector.slice(...[place, place + 1].map((end) => Math.floor((end * vector.length) / count)));
    const start = `M${((place + 0.5) * width) / count} ${height / 2}v`;
    strokes.positive += start + (-Math.max(0, ...some) * height) / (2 * largest);
    strokes.negative += start + (-Math.min(0, ...some) * height) / (2 * largest);
  }
  const thickness = Math.max(1, (0.8 * width) / count);
  for (const [sign, d] of Object.entries(strokes)) addTo(svg, "path", { d, class: sign, "stroke-width": thickness });
}

export function drawEigenvalues(svg, values) {
  const [left, right, top, bottom] = [66, 404, 12, 312];
  const low = Math.floor(Math.log10(values.at(-1)));
  const high = Math.max(Math.ceil(Math.log10(values[0])), low + 1);
  const x = (index) => left + ((right - left) * index) / Math.max(values.length - 1, 1);
  const y = (power) => bottom - ((bottom - top) * (power - low)) / (high - low);
  const add = (...what) => addTo(svg, ...what);

  svg.replaceChildren();
  for (let power = low; power <= high; power += Math.ceil((high - low) / 8)) {
    add("line", { x1: left, x2: right, y1: y(power), y2: y(power) });
    add("text", { x: left - 6, y: y(power) + 4, "text-anchor": "end" }, `1e${power}`);
  }
  for (const index of new Set([0, 0.5, 1].map((share) => Math.round(share * (values.length - 1))))) {
    add("text", { x: x(index), y: bottom + 18, "text-anchor": "middle" }, index + 1);
  }
  add("text", { x: (left + right) / 2, y: bottom + 40, "text-anchor": "middle" }, "rank");
  add("text", { transform: "translate(12 162) rotate(-90)", "text-anchor": "middle" }, "eigenvalue");
  const points = values.map((value, index) => [x(index), y(Math.log10(value))]);
  add("polyline", { points: points.join(" ") });
  for (const [cx, cy] of points.slice(0, 60)) add("circle", { cx, cy, r: 3 });
}

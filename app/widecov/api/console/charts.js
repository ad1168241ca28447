// Drawing an estimate: the heat map of correlations, the components, the eigenvalues and error bars.

const PROFILE = { width: 400, height: 44 };

// Returns a colour of the style sheet's present scheme, as [red, green, blue].
function themeColor(name) {
  const hex = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

function addSvgElement(svg, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
  return node;
}

// Rounds a number to a few digits, with an exponent if it is very large or very small.
export const formatNumber = (value, digits = 4) =>
  value !== 0 && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-3)
    ? value.toExponential(Math.min(digits - 1, 2))
    : String(Number(value.toPrecision(digits)));

// Draws a correlation matrix, a pixel for each entry, with its variables in `order`. Correlations
// of size `saturatedAt` or more get the full colour.
export function drawHeatMap(canvas, matrix, order, saturatedAt) {
  canvas.width = canvas.height = order.length;
  const [negative, zero, positive] = ["negative", "surface", "positive"].map(themeColor);
  const image = new ImageData(order.length, order.length);
  order.flatMap((i) => order.map((j) => matrix[i][j])).forEach((value, index) => {
    const strength = Math.min(Math.abs(value) / saturatedAt, 1);
    const mixed = (value < 0 ? negative : positive).map((end, k) => zero[k] + (end - zero[k]) * strength);
    image.data.set([...mixed, 255], 4 * index);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// Draws a vector's entries as bars, in the order of the file. Where several entries share a bar, it
// spans their range.
export function drawProfile(parent, vector) {
  const { width, height } = PROFILE;
  const svg = addSvgElement(parent, "svg", { viewBox: `0 0 ${width} ${height}`, "aria-hidden": true });
  const count = Math.min(vector.length, width);
  const largest = vector.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const strokes = { positive: "", negative: "" };
  for (let place = 0; place < count; place++) {
    const entries = vector.slice(...[place, place + 1].map((end) => Math.floor((end * vector.length) / count)));
    const start = `M${((place + 0.5) * width) / count} ${height / 2}v`;
    strokes.positive += start + (-Math.max(0, ...entries) * height) / (2 * largest);
    strokes.negative += start + (-Math.min(0, ...entries) * height) / (2 * largest);
  }
  const thickness = Math.max(1, (0.8 * width) / count);
  for (const [sign, d] of Object.entries(strokes)) addSvgElement(svg, "path", { d, class: sign, "stroke-width": thickness });
}

// Plots eigenvalues, which come largest first, against their rank on a logarithmic scale.
export function drawEigenvalues(svg, values) {
  const [left, right, top, bottom] = [66, 404, 12, 312];
  const low = Math.floor(Math.log10(values.at(-1)));
  const high = Math.max(Math.ceil(Math.log10(values[0])), low + 1);
  const x = (index) => left + ((right - left) * index) / Math.max(values.length - 1, 1);
  const y = (power) => bottom - ((bottom - top) * (power - low)) / (high - low);
  const add = (...what) => addSvgElement(svg, ...what);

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

// Draws an error bar around zero for each [label, half-width], all on one scale. `format` words a number.
export function drawRanges(svg, ranges, format) {
  const [middle, reach, step] = [210, 130, 60];
  const widest = Math.max(...ranges.map(([, halfWidth]) => halfWidth));
  const add = (...what) => addSvgElement(svg, ...what);

  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${2 * middle} ${step * ranges.length}`);
  ranges.forEach(([label, halfWidth], index) => {
    const [y, half] = [step * index + 40, (reach * halfWidth) / widest];
    const [left, right] = [middle - half, middle + half];
    add("text", { x: middle, y: y - 16, "text-anchor": "middle" }, label);
    add("path", { d: `M${left} ${y - 8}v16m0 -8H${right}m0 -8v16`, class: index ? "range faint" : "range" });
    add("circle", { cx: middle, cy: y, r: 3 });
    add("text", { x: left - 6, y: y + 4, "text-anchor": "end" }, `−${format(halfWidth)}`);
    add("text", { x: right + 6, y: y + 4 }, `+${format(halfWidth)}`);
  });
}

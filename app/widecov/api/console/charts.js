// The two figures of an estimate.

const NEGATIVE = [33, 102, 172];
const POSITIVE = [178, 24, 43];

export const short = (value) =>
  value !== 0 && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-3)
    ? value.toExponential(2)
    : String(Number(value.toPrecision(4)));

export function drawHeatMap(canvas, matrix) {
  canvas.width = canvas.height = matrix.length;
  const image = new ImageData(matrix.length, matrix.length);
  matrix.flat().forEach((value, index) => {
    const color = (value < 0 ? NEGATIVE : POSITIVE).map((end) => 255 + (end - 255) * Math.abs(value));
    image.data.set([...color, 255], 4 * index);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

export function drawEigenvalues(svg, values) {
  const [left, right, top, bottom] = [66, 404, 12, 312];
  const low = Math.floor(Math.log10(values.at(-1)));
  const high = Math.max(Math.ceil(Math.log10(values[0])), low + 1);
  const x = (index) => left + ((right - left) * index) / Math.max(values.length - 1, 1);
  const y = (power) => bottom - ((bottom - top) * (power - low)) / (high - low);
  const add = (tag, attributes, text = "") => {
    const node = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    svg.append(node);
  };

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

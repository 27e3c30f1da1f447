// The last half minute of one channel: each step's extremes, inside a band of two sigma.
const LEFT = 52, BOTTOM = 20, TOP = 8, RIGHT = 14;

export class Chart {
  constructor(canvas) {
    this.canvas = canvas;
    this.trace = { epoch: "", steps: [] };
  }

  // The last step is asked for again, since it may have grown.
  query() {
    const { epoch, steps } = this.trace;
    return `epoch=${epoch}&step=${steps.length ? steps[steps.length - 1][0] : 0}`;
  }

  add(news) {
    const first = news.steps.length ? news.steps[0][0] : Infinity;
    const kept = news.epoch === this.trace.epoch ? this.trace.steps.filter(([step]) => step < first) : [];
    this.trace = { ...news, steps: [...kept, ...news.steps].slice(-Math.round(news.window_s / news.step_s)) };
  }

  // `nowS` is the present on the estimates' clock, so a silent channel slides out to the left.
  draw(channel, nowS) {
    const { canvas } = this, { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    const { steps, step_s: stepS, window_s: windowS } = this.trace;
    const points = steps.filter(([, spans]) => spans[channel] && nowS !== null)
      .map(([step, spans]) => [step * stepS - nowS, ...spans[channel].map((m) => 1e3 * m)])
      .filter(([t]) => t >= -windowS);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "12px system-ui, sans-serif";
    pen.fillStyle = "#55616e";
    pen.textAlign = "center";
    if (!points.length) return pen.fillText(`No estimate in the last ${windowS} s`, width / 2, height / 2);

    // The wide sigma of a start must not flatten the rest.
    const usual = median(points.map((point) => point[3]));
    const reach = (sigma) => 2.2 * Math.min(sigma, 3 * usual) + 1e-4;
    const low = Math.min(...points.map(([, least, , sigma]) => least - reach(sigma)));
    const high = Math.max(...points.map(([, , most, sigma]) => most + reach(sigma)));
    const x = (t) => LEFT + (1 + t / windowS) * (width - LEFT - RIGHT);
    const y = (mm) => TOP + ((high - mm) / (high - low)) * (height - TOP - BOTTOM);
    for (let t = -windowS; t <= 0; t += 10) pen.fillText(t ? `−${-t} s` : "now", x(t), height - 4);
    pen.textAlign = "right";
    for (const [mm, label] of ticks(low, high)) {
      pen.fillStyle = "#55616e";
      pen.fillText(label, LEFT - 6, y(mm) + 4);
      pen.fillStyle = mm ? "#e3e8ee" : "#9aa6b2";
      pen.fillRect(LEFT, y(mm), x(0) - LEFT, 1);
    }
    pen.rect(LEFT, 0, width, height - BOTTOM);
    pen.clip();
    pen.lineJoin = pen.lineCap = "round";
    pen.lineWidth = 1.5;
    for (const run of runs(points)) {
      for (const [sigmas, colour] of [[2, "#b5cff0"], [0, "#1558b0"]]) {
        pen.fillStyle = pen.strokeStyle = colour;
        pen.beginPath();
        for (const [t, , most, sigma] of run) pen.lineTo(x(t), y(most + sigmas * sigma));
        for (const [t, least, , sigma] of [...run].reverse()) pen.lineTo(x(t), y(least - sigmas * sigma));
        pen.fill();
        pen.stroke();
      }
    }
  }
}

function median(values) {
  return values.sort((a, b) => a - b)[values.length >> 1];
}

function ticks(low, high) {
  const least = (high - low) / 6, power = Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((k) => k * 10 ** power).find((size) => size >= least);
  const first = Math.ceil(low / step), digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
  return values.map((value) => [value, value.toFixed(digits).replace("-", "−")]);
}

// The stretches between gaps, which stay blank.
function runs(points) {
  const gap = 3.5 * median(points.slice(1).map(([t], k) => t - points[k][0])), found = [];
  points.forEach((point, k) => (k && point[0] - points[k - 1][0] < gap ? found[found.length - 1].push(point) : found.push([point])));
  return found;
}

// The camera's picture with its targets, and picking regions on it. Boxes are in the frame's pixels.
import { $, PERIOD_MS, act, ask, duration, element } from "./common.js";

const OLD_S = 3;
const MOST_NAMED = 12; // more targets than this are a cloud of points
const SMALLEST_PX = 6; // anything less was a tap

export class Camera {
  constructor() {
    this.view = null; // the station's last answer that had a picture
    this.picked = null; // while picking: { name, box, fixed } of each region
    this.drag = null;
    $("pick").onclick = () => {
      const targets = this.view.targets.length > MOST_NAMED ? [] : this.view.targets;
      this.setPicked(targets.map(({ name, box, fixed }) => ({ name, box, fixed })));
    };
    $("cancel").onclick = () => this.setPicked(null);
    $("apply").onclick = () => this.apply();
    $("view").onpointerdown = (event) => this.press(event);
    $("view").onpointermove = (event) => this.move(event);
    $("view").onpointerup = (event) => this.release(event);
    $("view").onpointercancel = () => this.release(null);
    // Else a quick stroke counts as a fling, and the next tap only stops that.
    $("view").addEventListener("touchmove", (event) => this.drag && event.touches.length === 1 && event.preventDefault(), { passive: false });
    setInterval(() => this.showAge(), PERIOD_MS);
  }

  async update() {
    const askedMs = Date.now();
    const view = await ask("camera.json").catch((error) => ({ problem: error.message }));
    this.problem = view.problem;
    if (view.jpeg) {
      this.view = { ...view, takenMs: askedMs - 1e3 * view.age_s };
      $("picture").src = `data:image/jpeg;base64,${view.jpeg}`;
      $("view").hidden = false;
      this.showBoxes();
    }
    this.showAge();
  }

  showAge() {
    const ageS = this.view ? (Date.now() - this.view.takenMs) / 1e3 : 0;
    $("view").classList.toggle("stale", ageS > OLD_S);
    $("camera-note").textContent = `${ageS > OLD_S ? `This picture is ${duration(ageS)} old. ` : ""}${this.problem ?? ""}`;
    $("pick").disabled = !this.view;
  }

  showBoxes() {
    const { width, height, targets } = this.view;
    const shown = [...(this.picked ?? targets), ...(this.drag ? [{ name: "", box: this.drag.box }] : [])];
    $("boxes").replaceChildren(...shown.map(({ name, box: [x, y, w, h], fixed, lost }) => {
      const kind = `${lost ? "lost" : fixed ? "fixed" : ""} ${y < 0.1 * height ? "high" : ""}`;
      const box = element("div", kind);
      if (name && shown.length <= MOST_NAMED) box.append(element("span", "", lost ? `${name}: lost` : name));
      const share = (px, all) => `${(100 * px) / all}%`;
      Object.assign(box.style, { left: share(x, width), top: share(y, height), width: share(w, width), height: share(h, height) });
      return box;
    }));
  }

  setPicked(regions) {
    this.picked = regions;
    $("view").classList.toggle("picking", Boolean(regions));
    $("pick").hidden = Boolean(regions);
    $("apply").hidden = $("cancel").hidden = !regions;
    $("apply").textContent = regions?.length ? "Track these" : "Find targets";
    $("pick-note").classList.remove("error");
    $("pick-note").textContent = regions ? "Drag a box round each thing to track. Mark those that stand still as fixed." : "";
    $("regions").replaceChildren(...(regions ?? []).map((region) => this.row(region)));
    this.showBoxes();
  }

  row(region) {
    const name = Object.assign(element("input", ""), { type: "text", value: region.name, ariaLabel: "Name" });
    const fixed = Object.assign(element("input", ""), { type: "checkbox", checked: region.fixed });
    const remove = element("button", "", "Remove");
    name.oninput = fixed.onchange = () => {
      Object.assign(region, { name: name.value.trim(), fixed: fixed.checked });
      this.showBoxes();
    };
    remove.onclick = () => this.setPicked(this.picked.filter((other) => other !== region));
    return element("li", "", name, element("label", "", fixed, "fixed"), remove);
  }

  pixel(event) {
    const { left, top, width, height } = $("picture").getBoundingClientRect();
    const within = (share, size) => Math.round(size * Math.min(1, Math.max(0, share)));
    return [within((event.clientX - left) / width, this.view.width), within((event.clientY - top) / height, this.view.height)];
  }

  press(event) {
    if (!this.picked || !event.isPrimary) return;
    $("view").setPointerCapture(event.pointerId);
    const start = this.pixel(event);
    this.drag = { start, box: [...start, 0, 0] };
  }

  move(event) {
    if (!this.drag || !event.isPrimary) return;
    const [x0, y0] = this.drag.start, [x1, y1] = this.pixel(event);
    this.drag.box = [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0), Math.abs(y1 - y0)];
    this.showBoxes();
  }

  release(event) {
    if (!this.drag) return;
    if (event) this.move(event);
    const { box } = this.drag;
    this.drag = null;
    if (!event || Math.min(box[2], box[3]) < SMALLEST_PX) return this.showBoxes();
    const taken = this.picked.map((region) => region.name);
    const names = [0, ...taken].map((_, k) => `t${k + 1}`);
    this.setPicked([...this.picked, { name: names.find((name) => !taken.includes(name)), box, fixed: false }]);
  }

  async apply() {
    if (!confirm("Measuring starts anew, with a new zero: any displacement that the structure has now will read as zero. Go on?")) return;
    if (await act($("apply"), $("pick-note"), "regions", { regions: this.picked })) {
      const answer = $("pick-note").textContent;
      this.setPicked(null);
      $("pick-note").textContent = answer;
    }
  }
}

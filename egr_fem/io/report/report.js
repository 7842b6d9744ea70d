// Draws the scene that page.py put into the page, and builds its controls.
(() => {
  const scene = JSON.parse(document.getElementById("scene").textContent);
  const view = document.getElementById("view");
  const controls = document.getElementById("controls");

  function unpack(text, Type) {
    const letters = atob(text);
    const bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    return new Type(bytes.buffer);
  }

  const [x, y, z] = scene.points.map((text) => unpack(text, Float32Array));
  const [i, j, k] = scene.triangles.map((text) => unpack(text, Uint32Array));
  const radius = x.reduce((most, _, n) => Math.max(most, Math.hypot(x[n], y[n], z[n])), 0);

  const { second, opens } = scene.partners ?? {};
  const partnerColors = ["#35618f", "#d98e04"];

  // The interface opens like a book. Each partner turns about z until its buried face looks at the camera.
  function opened(fraction) {
    if (!fraction) return { x, y, z };
    const [px, py] = [new Float32Array(x.length), new Float32Array(x.length)];
    const extent = (values, side) => values.reduce(
      ([low, high], value, n) => (second[n] === side ? [Math.min(low, value), Math.max(high, value)] : [low, high]),
      [Infinity, -Infinity],
    );
    const widths = [0, 1].map((side) => extent(y, side)).map(([low, high]) => high - low);
    const gap = 0.1 * radius, width = widths[0] + gap + widths[1];
    for (const side of [0, 1]) {
      const sign = 2 * side - 1, angle = (sign * fraction * Math.PI) / 2;
      const [cx, cy] = [x, y].map((values) => extent(values, side)).map(([low, high]) => (low + high) / 2);
      // The partners part faster than they turn, so that they do not pass through each other.
      const away = Math.sqrt(fraction), goal = (sign * (width - widths[side])) / 2;
      for (let n = 0; n < x.length; n++) {
        if (second[n] !== side) continue;
        px[n] = cx + away * (goal - cx) + Math.cos(angle) * (x[n] - cx) - Math.sin(angle) * (y[n] - cy);
        py[n] = cy - away * cy + Math.sin(angle) * (x[n] - cx) + Math.cos(angle) * (y[n] - cy);
      }
    }
    const shrink = (values) => values.map((value) => value / (1 + fraction * Math.max(0, width / (2.1 * radius) - 1)));
    return { x: shrink(px), y: shrink(py), z: shrink(z) };
  }

  function colors({ name, unit, values, limit }) {
    if (!values) {
      const [one, other] = partnerColors;
      return {
        intensity: second, cmin: -0.5, cmax: 1.5, colorscale: [[0, one], [0.5, one], [0.5, other], [1, other]],
        colorbar: { tickvals: [0, 1], ticktext: ["1st", "2nd"], title: { text: "Partner", side: "right" }, thickness: 16,
          len: 0.25, outlinewidth: 0 },
        hoverinfo: "skip",
      };
    }
    return {
      intensity: unpack(values, Float32Array), cmin: -limit, cmax: limit,
      // Red is negative and blue positive, as in molecular viewers.
      colorscale: [[0, "#b2182b"], [0.25, "#ef8a62"], [0.5, "#f7f7f7"], [0.75, "#67a9cf"], [1, "#2166ac"]],
      colorbar: { title: { text: `${name}, ${unit}`, side: "right" }, thickness: 16, len: 0.7, outlinewidth: 0 },
      hovertemplate: `%{intensity:.4g} ${unit}<extra></extra>`,
    };
  }

  function surface(coloring, opacity) {
    return {
      type: "mesh3d", ...opened(state.opening), i, j, k, opacity, ...colors(coloring),
      lighting: { ambient: 0.62, diffuse: 0.5, specular: 0.08, roughness: 0.6, fresnel: 0.05 },
      lightposition: { x: 1e4, y: 2e4, z: 1e5 },
    };
  }

  // Each arrow is a shaft and four barbs, all in one line trace with gaps.
  function arrows() {
    const add = (a, b, scale) => a.map((value, n) => value + scale * b[n]);
    const cross = (a, b) => [1, 2, 0].map((p) => a[p] * b[(p + 1) % 3] - a[(p + 1) % 3] * b[p]);
    const unit = (a) => a.map((value) => value / Math.hypot(...a));
    const scale = (0.5 * radius) / Math.hypot(...scene.arrows[0].force);
    const points = [], texts = [], gap = [null, null, null];
    for (const { start, force, text } of scene.arrows) {
      const along = unit(force), tip = add(start, force, scale);
      const barb = Math.min(0.05 * radius, 0.4 * scale * Math.hypot(...force));
      const across = unit(cross(along, Math.abs(along[0]) < 0.7 ? [1, 0, 0] : [0, 1, 0]));
      points.push(start, tip, gap);
      for (const side of [across, cross(along, across)]) {
        const base = add(tip, along, -barb);
        points.push(add(base, side, 0.35 * barb), tip, add(base, side, -0.35 * barb), gap);
      }
      while (texts.length < points.length) texts.push(text);
    }
    const [px, py, pz] = [0, 1, 2].map((axis) => points.map((point) => point[axis]));
    return {
      type: "scatter3d", mode: "lines", x: px, y: py, z: pz, text: texts, hoverinfo: "text",
      line: { color: "#14181f", width: 4 },
    };
  }

  // Each face of the membrane is a translucent disc with a rim. The slab itself has no edge.
  const slabRadius = 1.05 * radius;
  function slab() {
    const { faces, along: [u, v] } = scene.slab, sides = 72, color = "#b8922e";
    const columns = (points) => Object.fromEntries(["x", "y", "z"].map((name, n) => [name, points.map((point) => point[n])]));
    const steps = Array.from({ length: sides }, (_, n) => n);
    return faces.flatMap((middle) => {
      const rim = [...steps, 0].map((n) => (2 * Math.PI * n) / sides).map(
        (angle) => middle.map((value, n) => value + slabRadius * (Math.cos(angle) * u[n] + Math.sin(angle) * v[n])),
      );
      return [
        { type: "mesh3d", name: "slab", ...columns([...rim, middle]), i: steps, j: steps.map((n) => n + 1),
          k: steps.map(() => sides + 1), color, opacity: 0.25, lighting: { ambient: 1, diffuse: 0, specular: 0 }, hoverinfo: "skip" },
        { type: "scatter3d", mode: "lines", ...columns(rim), line: { color, width: 3 }, hoverinfo: "skip" },
      ];
    });
  }

  // The view takes in the faces too, unless they are so far away that the molecule would become a speck.
  const faceReach = (scene.slab?.faces ?? []).map((middle) => Math.hypot(slabRadius, ...middle));
  const reach = Math.max(radius, ...faceReach.filter((length) => length < 12 * radius));
  const axis = () => ({ visible: false, showspikes: false, range: [-1.5 * reach, 1.5 * reach] });
  // Plotly fits the scene to the view's height. If the space beside the colour bar is narrower, move the camera back.
  const distance = 0.63 * Math.max(1, view.clientHeight / (view.clientWidth - 90));
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: "kept",
    font: { family: "system-ui, sans-serif", color: "#1d2430" },
    scene: {
      xaxis: axis(), yaxis: axis(), zaxis: axis(), aspectmode: "cube", dragmode: "orbit",
      camera: { eye: opens ? { x: 0, y: -1.53 * distance, z: 0 } : { x: distance, y: distance, z: 0.58 * distance } },
    },
  };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetCameraDefault3d"]] };
  const state = { coloring: scene.colorings[0], arrows: false, slab: Boolean(scene.slab), opening: 0 };

  function draw() {
    for (const button of controls.querySelectorAll("button")) {
      button.setAttribute("aria-pressed", button.textContent === state.coloring.name);
    }
    // The arrows start inside the molecule, so the surface becomes translucent while they are shown.
    const traces = state.arrows ? [surface(state.coloring, 0.55), arrows()] : [surface(state.coloring, 1)];
    // Partners that have been turned apart are no longer in their place in the membrane.
    if (state.slab && !state.opening) traces.push(...slab());
    document.getElementById("arrow-note").textContent = state.arrows
      ? `Arrows: the solvation force on the ${scene.arrows.length} atoms that feel it most.`
      : "";
    document.getElementById("color-note").hidden = !state.coloring.values;
    view.setAttribute("aria-busy", true);
    Plotly.react(view, traces, layout, config).then(() => view.setAttribute("aria-busy", false));
  }

  for (const coloring of [...scene.colorings, ...(second ? [{ name: "Partners" }] : [])]) {
    const button = controls.appendChild(document.createElement("button"));
    button.textContent = coloring.name;
    button.onclick = () => { state.coloring = coloring; draw(); };
  }
  if (scene.arrows.length) {
    const label = controls.appendChild(document.createElement("label"));
    const box = Object.assign(document.createElement("input"), { type: "checkbox" });
    label.append(box, " Force arrows");
    box.onchange = () => { state.arrows = box.checked; draw(); };
  }
  if (scene.slab) {
    const label = controls.appendChild(document.createElement("label"));
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: true });
    label.append(box, " Membrane's faces");
    box.onchange = () => { state.slab = box.checked; draw(); };
  }
  if (opens) {
    const label = controls.appendChild(document.createElement("label"));
    const slider = Object.assign(document.createElement("input"), { type: "range", min: 0, max: 1, step: 0.05, value: 0 });
    label.append("Open the interface ", slider);
    slider.oninput = () => { state.opening = slider.valueAsNumber; draw(); };
  }
  draw();

  function chart(id, title) {
    const section = document.getElementById("charts").appendChild(document.createElement("section"));
    section.appendChild(document.createElement("h2")).textContent = title;
    return Object.assign(section.appendChild(document.createElement("div")), { id, className: "chart" });
  }

  const flat = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
  const common = () => ({ font: layout.font, margin: { l: 70, r: 10, t: 40, b: 50 } });

  function drawCharts({ axis, times, curves, residues, mutations }) {
    // Create all containers before drawing, since a plot takes the width that its container has at that moment.
    const over = chart("over-time", "Frame by frame"), bars = chart("residues", "The residues with the largest mean shares");
    const scan = mutations && chart("mutations", "Alanine scan");
    const lines = curves.flatMap(({ values }, n) => {
      let sum = 0;
      const means = values.map((value, count) => (sum += value) / (count + 1));
      return [
        { name: "frame", x: times, y: values, visible: !n, mode: values.length > 200 ? "lines" : "lines+markers", line: { color: "#9aa5b8", width: 1 } },
        { name: "running mean", x: times, y: means, visible: !n, mode: "lines", line: { color: "#1d2430", width: 2.5 } },
      ];
    });
    const buttons = curves.map(({ name }, n) => ({
      label: name, method: "restyle", args: [{ visible: lines.map((_, line) => line >> 1 === n) }],
    }));
    Plotly.newPlot(over, lines, {
      ...common(), legend: { orientation: "h", x: 0.85, xanchor: "right", y: 1.1 },
      xaxis: { title: { text: axis }, zeroline: false }, yaxis: { title: { text: "kcal/mol" }, zeroline: false },
      updatemenus: [{ buttons, x: 0, xanchor: "left", y: 1.12, yanchor: "top" }],
    }, flat);
    drawBars(bars, residues, `${curves[0].name}, kcal/mol`);
    if (scan) drawBars(scan, mutations, "Mutant less wild type, kcal/mol; positive weakens binding");
  }

  // With terms, each row stacks them and marks their total. Without, it is one bar in its partner's colour.
  function drawBars(target, { names, partners, shares, errors, details, terms }, title) {
    // Bars are positioned by index and not by label, since two residues may have the same label.
    const places = names.map((_, n) => n);
    const bar = { type: "bar", orientation: "h", width: 0.75 };
    const stacks = terms.map(({ name, values }, n) => ({
      ...bar, name, y: places, x: values, marker: { color: ["#7fb8a4", "#b9a5d6", "#c9ced8"][n] }, hoverinfo: "skip",
    }));
    const totals = [...new Set(partners)].sort().map((partner) => {
      const own = (values) => values.filter((_, place) => partners[place] === partner);
      const color = partnerColors[partner === "second" ? 1 : 0];
      const style = terms.length
        ? { type: "scatter", mode: "markers", name: `total, ${partner} partner`,
          marker: { color, size: 10, symbol: "diamond", line: { color: "#1d2430", width: 1 } } }
        : { ...bar, name: `${partner} partner`, showlegend: partner !== "", marker: { color } };
      return {
        ...style, y: own(places), x: own(shares), hovertext: own(details), hoverinfo: "text",
        ...(errors && { error_x: { array: own(errors), color: "#1d2430", thickness: 1.3, width: 3 } }),
      };
    });
    target.style.height = `max(${target.id === "residues" ? 28 : 14}rem, ${9 + 1.15 * places.length}rem)`;
    Plotly.newPlot(target, [...stacks, ...totals], {
      ...common(), barmode: terms.length ? "relative" : "overlay", xaxis: { title: { text: title } },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      margin: { ...common().margin, r: 35 }, modebar: { orientation: "v" },
      yaxis: { tickvals: places, ticktext: names, range: [places.length - 0.5, -0.5], automargin: true, zeroline: false },
    }, flat);
  }

  if (scene.charts) drawCharts(scene.charts);
})();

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

  function surface({ name, unit, values, limit }, opacity) {
    return {
      type: "mesh3d", x, y, z, i, j, k, opacity,
      intensity: unpack(values, Float32Array), cmin: -limit, cmax: limit,
      // Red is negative and blue positive, as in molecular viewers.
      colorscale: [[0, "#b2182b"], [0.25, "#ef8a62"], [0.5, "#f7f7f7"], [0.75, "#67a9cf"], [1, "#2166ac"]],
      colorbar: { title: { text: `${name}, ${unit}`, side: "right" }, thickness: 16, len: 0.7, outlinewidth: 0 },
      lighting: { ambient: 0.62, diffuse: 0.5, specular: 0.08, roughness: 0.6, fresnel: 0.05 },
      lightposition: { x: 1e4, y: 2e4, z: 1e5 },
      hovertemplate: `%{intensity:.4g} ${unit}<extra></extra>`,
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

  const axis = () => ({ visible: false, showspikes: false, range: [-1.5 * radius, 1.5 * radius] });
  // Plotly fits the scene to the view's height. If the space beside the colour bar is narrower, move the camera back.
  const distance = 0.63 * Math.max(1, view.clientHeight / (view.clientWidth - 90));
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: "kept",
    font: { family: "system-ui, sans-serif", color: "#1d2430" },
    scene: {
      xaxis: axis(), yaxis: axis(), zaxis: axis(), aspectmode: "cube", dragmode: "orbit",
      camera: { eye: { x: distance, y: distance, z: 0.58 * distance } },
    },
  };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetCameraDefault3d"]] };
  const state = { coloring: scene.colorings[0], arrows: false };

  function draw() {
    for (const button of controls.querySelectorAll("button")) {
      button.setAttribute("aria-pressed", button.textContent === state.coloring.name);
    }
    // The arrows start inside the molecule, so the surface becomes translucent while they are shown.
    const traces = state.arrows ? [surface(state.coloring, 0.55), arrows()] : [surface(state.coloring, 1)];
    document.getElementById("arrow-note").textContent = state.arrows
      ? `Arrows: the solvation force on the ${scene.arrows.length} atoms that feel it most.`
      : "";
    view.setAttribute("aria-busy", true);
    Plotly.react(view, traces, layout, config).then(() => view.setAttribute("aria-busy", false));
  }

  for (const coloring of scene.colorings) {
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
  draw();

  function chart(id, title) {
    const section = document.getElementById("charts").appendChild(document.createElement("section"));
    section.appendChild(document.createElement("h2")).textContent = title;
    return Object.assign(section.appendChild(document.createElement("div")), { id, className: "chart" });
  }

  function drawCharts({ axis, times, curves, residues }) {
    // Create both containers before drawing, since a plot takes the width that its container has at that moment.
    const over = chart("over-time", "Frame by frame"), bars = chart("residues", "The residues with the largest mean shares");
    const flat = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
    const common = { font: layout.font, margin: { l: 70, r: 10, t: 40, b: 50 },
      legend: { orientation: "h", x: 0.85, xanchor: "right", y: 1.1 } };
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
      ...common, xaxis: { title: { text: axis }, zeroline: false }, yaxis: { title: { text: "kcal/mol" }, zeroline: false },
      updatemenus: [{ buttons, x: 0, xanchor: "left", y: 1.12, yanchor: "top" }],
    }, flat);
    // Bars are positioned by index and not by label, since two residues may have the same label.
    const places = residues.names.map((_, n) => n);
    const groups = [...new Set(residues.partners)].sort().map((partner, n) => {
      const own = places.filter((place) => residues.partners[place] === partner);
      return {
        type: "bar", orientation: "h", name: `${partner} partner`, showlegend: partner !== "", width: 0.75,
        y: own, x: own.map((place) => residues.shares[place]), marker: { color: ["#35618f", "#d98e04"][n] },
        hovertemplate: "%{x:.3f} kcal/mol<extra></extra>",
      };
    });
    Plotly.newPlot(bars, groups, {
      ...common, barmode: "overlay", xaxis: { title: { text: `${curves[0].name}, kcal/mol` } },
      yaxis: { tickvals: places, ticktext: residues.names, range: [places.length - 0.5, -0.5], automargin: true, zeroline: false },
    }, flat);
  }

  if (scene.charts) drawCharts(scene.charts);
})();

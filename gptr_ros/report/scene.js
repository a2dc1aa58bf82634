// Draws the scene that scene.py has packed. It uses a plain canvas, so that it needs no GPU.
(() => {
  const root = document.currentScript.parentElement;
  const scene = JSON.parse(root.querySelector("script[type='application/json']").textContent);
  const canvas = root.querySelector("canvas"), cut = root.querySelector("input");
  const context = canvas.getContext("2d"), { width, height } = canvas;
  const points = new Int16Array(Uint8Array.from(atob(scene.points), (c) => c.charCodeAt(0)).buffer);
  const colours = new Uint32Array(Uint8Array.from(scene.colours.flat()).buffer);
  const image = context.createImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  const depths = new Float32Array(width * height);
  const [low, high] = scene.heights;
  const home = { yaw: -0.6, pitch: 0.75, zoom: 1, x: 0, y: 0 };
  let view = { ...home }, isDue = false;

  const pixelsPerMetre = () => (0.7 * height * view.zoom) / scene.radius;

  // Orthographic: from metres to column, row and distance into the screen.
  function projection() {
    const [cy, sy] = [Math.cos(view.yaw), Math.sin(view.yaw)];
    const [cp, sp] = [Math.cos(view.pitch), Math.sin(view.pitch)];
    const scale = pixelsPerMetre();
    return (x, y, z) => {
      const right = cy * x - sy * y, away = sy * x + cy * y;
      return [
        width / 2 + view.x + scale * right,
        height / 2 + view.y - scale * (sp * away + cp * z),
        cp * away - sp * z,
      ];
    };
  }

  function drawPoints(project) {
    const ceiling = cut.value === cut.max ? Infinity : low + (cut.value / cut.max) * (high - low);
    pixels.fill(0);
    depths.fill(Infinity);
    for (let i = 0; i < points.length; i += 3) {
      const z = points[i + 2] * scene.step;
      if (z > ceiling) continue;
      const [u, v, depth] = project(points[i] * scene.step, points[i + 1] * scene.step, z);
      if (u < 0 || v < 0 || u >= width - 1 || v >= height - 1) continue;
      const share = Math.min(Math.max((z - low) / (high - low), 0), 1);
      const colour = colours[Math.round(share * (colours.length - 1))];
      const first = Math.floor(v) * width + Math.floor(u);
      for (const at of [first, first + 1, first + width, first + width + 1]) {
        if (depth < depths[at]) [depths[at], pixels[at]] = [depth, colour];
      }
    }
    context.putImageData(image, 0, 0);
  }

  function stroke(corners, colour, lineWidth) {
    Object.assign(context, { strokeStyle: colour, lineWidth, lineJoin: "round", lineCap: "round" });
    context.beginPath();
    for (const [u, v] of corners) context.lineTo(u, v);
    context.stroke();
  }

  function draw() {
    isDue = false;
    const project = projection(), path = scene.path.map((point) => project(...point));
    drawPoints(project);
    stroke(path, "white", 5);
    stroke(path, "#d1495b", 2.5);
    stroke([path[0], [path[0][0] + 0.1, path[0][1]]], "#d1495b", 12);
    const metres = 10 ** Math.floor(Math.log10(width / 4 / pixelsPerMetre()));
    stroke([[20, height - 16], [20 + metres * pixelsPerMetre(), height - 16]], "#1f2933", 2);
    context.font = "14px sans-serif";
    context.fillText(`${+metres.toPrecision(1)} m`, 20, height - 24);
  }

  function redraw() {
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = ({ buttons, shiftKey, movementX, movementY }) => {
    if (!buttons) return;
    if (shiftKey || buttons > 1) {
      view.x += movementX;
      view.y += movementY;
    } else {
      view.yaw += movementX / 150;
      view.pitch = Math.min(Math.max(view.pitch + movementY / 150, -Math.PI / 2), Math.PI / 2);
    }
    redraw();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    const factor = event.deltaY < 0 ? 1.15 : 1 / 1.15;
    for (const key of ["zoom", "x", "y"]) view[key] *= factor;
    redraw();
  };
  canvas.ondblclick = () => {
    view = { ...home };
    redraw();
  };
  canvas.oncontextmenu = (event) => event.preventDefault();
  cut.oninput = redraw;
  draw();
})();

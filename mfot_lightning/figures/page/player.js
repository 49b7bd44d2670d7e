"use strict";
// Plays the films that animation.py packs into each .player element.
const HIDDEN = 65535, SECONDS = 5, REST = 0.2;

function picture(address) {
  const image = new Image();
  return new Promise((done) => {
    image.onload = image.onerror = () => done(image);
    image.src = address;
  });
}

function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  return Uint16Array.from({ length: bytes.length / 2 }, (_, i) => bytes[2 * i] + 256 * bytes[2 * i + 1]);
}

function paint(canvas, film, codes, share) {
  const pen = canvas.getContext("2d"), last = film.colours.length - 1;
  const width = film.place[2] * canvas.width, height = film.place[3] * canvas.height;
  const left = film.place[0] * canvas.width, bottom = (1 - film.place[1]) * canvas.height;
  const frame = Math.min(Math.floor(share * last), last - 1), part = share * last - frame;
  const nearest = Math.round(share * last), size = codes.length / (last + 1);
  const at = (i) => ((1 - part) * codes[i] + part * codes[i + size]) / (HIDDEN - 1);

  pen.globalAlpha = 1;
  pen.drawImage(film.backdrop, 0, 0, canvas.width, canvas.height);
  if (film.ground.length) {
    pen.globalCompositeOperation = "multiply";
    pen.drawImage(film.ground[nearest] ?? film.ground[0], left, bottom - height, width, height);
    pen.globalCompositeOperation = "source-over";
  }
  pen.fillStyle = pen.strokeStyle = film.colours[nearest];
  pen.lineWidth = 5;
  pen.lineJoin = "round";
  pen.globalAlpha = film.curve ? 1 : 0.85;
  pen.beginPath();
  for (let i = frame * size; i < (frame + 1) * size; i += 2) {
    if (codes[i] === HIDDEN || codes[i + size] === HIDDEN) continue;
    const x = left + at(i) * width, y = bottom - at(i + 1) * height;
    if (film.curve) {
      pen.lineTo(x, y);
    } else {
      pen.moveTo(x + film.radius, y);
      pen.arc(x, y, film.radius, 0, 2 * Math.PI);
    }
  }
  if (film.curve) pen.stroke();
  else pen.fill();
}

async function start(player) {
  const film = JSON.parse(player.dataset.film), runs = film.runs.map(unpack);
  [film.backdrop, ...film.ground] = await Promise.all([film.backdrop, ...film.ground].map(picture));
  const [button, slider, clock] = player.querySelector(".controls").children;
  const canvases = player.querySelectorAll("canvas");
  let playing = false, visible = true, phase = 0, before = null;

  function show() {
    const share = Math.min(phase, 1);
    canvases.forEach((canvas, i) => paint(canvas, film, runs[i], share));
    slider.value = share;
    clock.textContent = `t = ${Number((film.start + Number((share * film.horizon).toPrecision(2))).toPrecision(9))}`;
  }
  function play(on) {
    playing = on;
    button.textContent = on ? "Pause" : "Play";
  }
  function tick(now) {
    if (playing && visible && before !== null) {
      phase = (phase + Math.min(now - before, 100) / 1000 / SECONDS) % (1 + REST);
      show();
    }
    before = now;
    requestAnimationFrame(tick);
  }

  button.addEventListener("click", () => play(!playing));
  slider.addEventListener("input", () => {
    play(false);
    phase = Number(slider.value);
    show();
  });
  new IntersectionObserver((seen) => (visible = seen.at(-1).isIntersecting)).observe(player);
  play(!matchMedia("(prefers-reduced-motion: reduce)").matches);
  show();
  requestAnimationFrame(tick);
}

document.querySelectorAll(".player").forEach(start);

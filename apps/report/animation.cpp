#include <fmt/format.h>

#include <cmath>

#include "report/markup.hpp"

namespace flexplore::report {
namespace {

// A frame is a list of shapes, and a shape is [kind, x0, y0, x1, y1, scenery].
constexpr std::string_view kScript = R"js(
const LINE = 0, CIRCLE = 1;

function extent(shapes) {
  const box = {left: Infinity, right: -Infinity, low: Infinity, high: -Infinity};
  for (const [kind, x0, y0, x1, y1] of shapes) {
    const r = Math.hypot(x1 - x0, y1 - y0);
    const [a, b, c, d] = kind === CIRCLE ? [x0 - r, y0 - r, x0 + r, y0 + r] : [x0, y0, x1, y1];
    box.left = Math.min(box.left, a, c);
    box.right = Math.max(box.right, a, c);
    box.low = Math.min(box.low, b, d);
    box.high = Math.max(box.high, b, d);
  }
  return {x: (box.left + box.right) / 2, y: (box.low + box.high) / 2,
          width: box.right - box.left, height: box.high - box.low};
}

const moving = frame => frame.filter(shape => !shape[5]);

// All tracks share one scale. Along an axis on which the machine travels far, the view follows it.
function camera(tracks) {
  const frames = tracks.flatMap(track => track.frames);
  const framed = frame => frame.filter(shape => !shape[5] || shape[0] !== LINE);
  const all = extent(frames.flatMap(framed));
  const size = frames.map(frame => extent(framed(frame)))
      .reduce((most, box) => Math.max(most, box.width, box.height), 0);
  const far = {x: all.width > 6 * size, y: all.height > 6 * size};
  return frame => {
    const machine = extent(moving(frame).slice(0, 1));
    return {x: far.x ? machine.x : all.x, width: 1.1 * (far.x ? 4 * size : all.width),
            y: far.y ? machine.y : all.y, height: 1.1 * (far.y ? 4 * size : all.height)};
  };
}

function paint({canvas, frames}, index, look) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext('2d');
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.lineCap = pen.lineJoin = 'round';
  const view = look(frames[index]), zoom = Math.min(width / view.width, height / view.height);
  if (!(zoom > 0 && zoom < Infinity)) return;
  const X = x => width / 2 + zoom * (x - view.x), Y = y => height / 2 - zoom * (y - view.y);
  const stroke = (points, ink, thickness) => {
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(x, y);
    pen.strokeStyle = ink;
    pen.lineWidth = thickness;
    pen.stroke();
  };

  const cell = 10 ** Math.ceil(Math.log10(25 / zoom)), gap = cell * zoom;
  for (let x = X(0) % gap; x < width; x += gap) stroke([[x, 0], [x, height]], '#e8ebef', 1);
  for (let y = Y(0) % gap; y < height; y += gap) stroke([[0, y], [width, y]], '#e8ebef', 1);
  pen.fillStyle = '#6b7482';
  pen.fillText(`grid: ${+cell.toPrecision(1)} m`, 6, height - 6);

  const ink = canvas.dataset.colour;
  const tips = frames.slice(Math.max(0, index - 40), index + 1).map(f => extent(moving(f).slice(-1)));
  stroke(tips.map(tip => [X(tip.x), Y(tip.y)]), ink + '55', 1.5);
  for (const [kind, x0, y0, x1, y1, scenery] of frames[index]) {
    pen.fillStyle = scenery ? '#7d879566' : ink;
    if (kind === LINE) {
      stroke([[X(x0), Y(y0)], [X(x1), Y(y1)]], scenery ? '#98a1ad' : '#39424f', scenery ? 2 : 3);
    } else if (kind === CIRCLE) {
      pen.beginPath();
      pen.arc(X(x0), Y(y0), zoom * Math.hypot(x1 - x0, y1 - y0), 0, 2 * Math.PI);
      pen.fill();
    } else {
      pen.fillRect(X(x0), Y(y0), zoom * (x1 - x0), zoom * (y0 - y1));
    }
  }
}

for (const player of document.querySelectorAll('.animation')) {
  const tracks = [...player.querySelectorAll('canvas')].map(
      canvas => ({canvas, frames: JSON.parse(canvas.dataset.frames)}));
  const [slider, button, clock] = ['input', 'button', 'output'].map(tag => player.querySelector(tag));
  const dt = +player.dataset.dt, look = camera(tracks);
  let timer = null;
  const show = () => {
    for (const track of tracks) paint(track, Math.min(+slider.value, track.frames.length - 1), look);
    clock.textContent = `${(slider.value * dt).toFixed(2)} s`;
  };
  const pause = () => {
    clearInterval(timer);
    timer = null;
    button.textContent = 'Play';
  };
  button.onclick = () => {
    if (timer !== null) return pause();
    const first = slider.value === slider.max ? 0 : +slider.value, start = performance.now();
    button.textContent = 'Pause';
    timer = setInterval(() => {
      slider.value = first + Math.floor((performance.now() - start) / 1000 / dt);
      show();
      if (slider.value === slider.max) pause();
    }, 16);
  };
  slider.oninput = () => { pause(); show(); };
  addEventListener('resize', show);
  show();
}
)js";

std::string frames_as_json(const Animation::Track& track) {
  const auto number = [](double value) { return std::isfinite(value) ? value : 0.0; };
  std::string json = "[";
  for (const auto& shapes : track.frames) {
    json += json.ends_with('[') ? "[" : ",[";
    for (const systems::Shape& shape : shapes) {
      json += fmt::format("{}[{},{:.3f},{:.3f},{:.3f},{:.3f},{:d}]", json.ends_with('[') ? "" : ",",
                          static_cast<int>(shape.kind), number(shape.x0), number(shape.y0),
                          number(shape.x1), number(shape.y1), shape.scenery);
    }
    json += ']';
  }
  return json + ']';
}

}  // namespace

std::string animation_markup(const Animation& animation) {
  std::string figures;
  std::size_t frames = 0;
  for (std::size_t i = 0; i < animation.tracks.size(); ++i) {
    const Animation::Track& track = animation.tracks[i];
    if (track.frames.empty()) continue;
    frames = std::max(frames, track.frames.size());
    figures += fmt::format(R"(<figure><figcaption>{}</figcaption><canvas data-colour="{}" )"
                           R"(data-frames="{}"></canvas></figure>)",
                           escaped(track.name), colour(i), frames_as_json(track));
  }
  if (frames == 0) return "";
  return fmt::format(R"(<div class="card animation" data-dt="{}"><div class="tracks">{}</div>
<div class="controls"><button type="button">Play</button>
<input type="range" min="0" max="{}" value="0" aria-label="time"><output></output></div></div>
)",
                     animation.dt, figures, frames - 1);
}

std::string_view animation_script() { return kScript; }

}  // namespace flexplore::report

// Hands each update to the panels and the plots, and sends the visitor's requests. See page.py.
const DRAG_MS = 200
let watchdog, dragged

function interrupt(phase) {
  const state = document.body.dataset
  if (!["ended", "failed", "lost"].includes(state.phase)) state.phase = phase
}

function disconnect() {
  interrupt("lost")
  document.body.dataset.closed = ""
}

function follow(feed) {
  const written = {}, body = document.body

  function draw() {
    const {serial, phase, fresh_s, style, html, models} = feed.shown
    for (const [id, text] of Object.entries(html))
      if (text !== written[id] && !(id === "room" && dragged))
        document.getElementById(id).innerHTML = written[id] = text
    for (const [name, properties] of Object.entries(models))
      feed.document.get_model_by_name(name).setv(properties)
    if (style !== written.style) body.style.cssText = written.style = style
    if (phase !== body.dataset.phase) body.dataset.phase = phase
    clearTimeout(watchdog)
    if (phase !== "starting") {  // Starting radios may keep the coordinator busy for longer.
      if (fresh_s > 0) watchdog = setTimeout(interrupt, 1000 * fresh_s, "stale")
      else interrupt("stale")
    }
    if ("closed" in body.dataset) interrupt("lost")
    requestAnimationFrame(() => { feed.drawn = serial })
  }

  // Bokeh sends only changes, so the time makes a repeated request differ from the last.
  const ask = (control) => { feed.request = JSON.stringify({...control, at: performance.now()}) }

  function drag(event, last) {
    if (!dragged) return
    const {marker, grip} = dragged, at = metres(marker, event), {width, height} = marker.dataset
    const x_m = Math.min(Math.max(at.x - grip.x, 0), width)
    const y_m = Math.min(Math.max(at.y - grip.y, 0), height)
    marker.setAttribute("transform", `translate(${x_m} ${y_m})`)
    dragged.moved ||= !last
    if (dragged.moved && (last || event.timeStamp > dragged.asked + DRAG_MS)) {
      ask({type: "MoveReceiver", receiver: Number(marker.dataset.receiver), x_m, y_m})
      dragged.asked = event.timeStamp
    }
    if (last) drop()
  }
  const drop = () => { dragged = written.room = undefined }
  const metres = (marker, event) => new DOMPoint(event.clientX, event.clientY)
    .matrixTransform(marker.parentNode.getScreenCTM().inverse())

  body.onclick = ({target}) => target.dataset.control && ask(JSON.parse(target.dataset.control))
  body.onpointerdown = (event) => {
    if (!event.target.closest(".movable") || event.button) return
    const held = [...document.querySelectorAll(".movable")].map((marker) => {
      const at = metres(marker, event), {e, f} = marker.transform.baseVal[0].matrix
      return {marker, grip: {x: at.x - e, y: at.y - f}, asked: event.timeStamp}
    })
    const distance = ({grip}) => Math.hypot(grip.x, grip.y)  // The nearest may be under another.
    dragged = held.sort((one, other) => distance(one) - distance(other))[0]
    dragged.marker.setPointerCapture(event.pointerId)
  }
  body.onpointermove = (event) => drag(event, false)
  body.onpointerup = (event) => drag(event, true)
  body.onpointercancel = () => dragged && drop()

  feed.properties.shown.change.connect(draw)
  if (feed.shown) draw()
  else feed.drawn = 0
}

// Paper has another width than the screen, and nothing can be laid out anew in time for it.

function preparePrinting(figures) {
  addEventListener("beforeprint", () => {
    byId("findings").open = true;
    for (const figure of figures) figure.draw(true);
    for (const drawing of document.querySelectorAll(".main-svg")) {
      const size = ["width", "height"].map(side => drawing.getAttribute(side));
      drawing.setAttribute("viewBox", `0 0 ${size.join(" ")}`);
    }
  });
  addEventListener("afterprint", () => {
    for (const figure of figures) figure.redraw();
    for (const drawing of document.querySelectorAll(".main-svg")) drawing.removeAttribute("viewBox");
  });
}
